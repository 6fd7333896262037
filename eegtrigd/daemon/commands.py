"""What the control commands do to a session. They run in its own thread, between two ticks."""

from collections.abc import Callable, Iterator

import structlog

from eegtrigd.config.changes import check_change
from eegtrigd.config.schema import Config
from eegtrigd.daemon.control.lobby import Caller
from eegtrigd.daemon.pipeline import Pipeline
from eegtrigd.daemon.session import Session
from eegtrigd.engine.journal import Kind
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.session_folder import Change
from eegtrigd.session.arming import UNDER_WAY
from eegtrigd.session.plan import StudyPlan
from eegtrigd.session.states import Event, State

log = structlog.get_logger()


def arm(session: Session, ticket: int, is_wanted: Callable[[], bool]) -> Iterator[None]:
    session.owner.check_ticket(ticket)
    if is_wanted():
        yield from session.devices.reopen(session.config)
    session.owner.check_ticket(ticket)
    if not is_wanted():
        raise EegtrigdError("Not armed: the client has gone.")
    if session.pipeline and session.owner.faults.pop("delivery", None):
        session.pipeline.dispatcher.try_again()
    session.tick()
    session.arm(ticket)


def reload(session: Session, written: Config) -> None:
    metadata = session.writer.metadata
    is_edited = written.threshold_pct_mso != metadata.config_file.get("threshold_pct_mso")
    change(session, lambda _: written, gives_threshold=is_edited)
    metadata.config_file = written.model_dump(mode="json")


def change(session: Session, edit: Callable[[Config], Config], *, gives_threshold: bool) -> None:
    """A threshold that is given on purpose replaces a hunt's. One that only comes back does not."""
    try:
        new = edit(session.config)
        keys = check_change(session.config, new)
        if keys:
            _put_in_force(session, new, keys)
    except ConfigError as problem:
        log.warning("change refused", reason=str(problem))
        raise
    if gives_threshold or "threshold_pct_mso" in keys:
        if session.pipeline:
            session.pipeline.dispatcher.revoke()
        session.study.prefer_given_threshold(gives_threshold and bool(new.threshold_pct_mso))
    session.note_progress()
    if session.owner.is_armed() and (why := session.dose_problem()):
        session.owner.halt(Event.DISARM)
        session.logbook.warn(f"Disarmed. {why}")
    session.tick()


def _put_in_force(session: Session, new: Config, keys: list[str]) -> None:
    pipeline, dumped = session.pipeline, new.model_dump(mode="json")
    if pipeline:
        changes = session.writer.metadata.changes
        pipeline.change(new, len(changes))
        changes.append(Change(time_s=pipeline.hot.time_s, config=dumped))
    else:  # nothing has run yet, so this is how the session starts
        fits = session.model.fits if session.model else None
        plan = StudyPlan(new, fits, session.study.plan.seed)
        session.writer.start_with(new)
        session.study.change(plan)
    top_keys = sorted({key.split(".")[0] for key in keys})
    log.info("changed", keys=keys, now={key: dumped[key] for key in top_keys})
    if "safety" in top_keys:
        session.devices.tighten(new)
        if pipeline:
            session.owner.keep_armed(pipeline.hot)


def cue(session: Session, condition: str | None, within_s: float, caller: Caller) -> None:
    session.tick()
    if caller.ticket != session.owner.latch.count:
        raise EegtrigdError("The cue is void: it was disarmed in the meantime.")
    if not (session.pipeline and session.owner.is_armed()):
        raise EegtrigdError(f"A cue needs the state armed, not {session.owner.state}.")
    session.pipeline.dispatcher.cue(condition, within_s, caller.connected_s)


def confirm(session: Session, intensity_pct: int) -> None:
    if session.devices.stimulator is None:
        raise EegtrigdError("There is nothing to confirm: no stimulator is in use.")
    try:
        session.devices.stimulator.confirm(intensity_pct)
    finally:  # a wrong number voids the confirmation before it
        session.tick()
    log.info("intensity confirmed", intensity_pct_mso=intensity_pct)


def skip(session: Session) -> None:
    pipeline, course = _between_blocks(session, "skip"), session.study.course
    if course and session.is_calibration(course.run.name):
        raise EegtrigdError(f"Block {course.run.name} is the calibration, and cannot be skipped.")
    session.study.skip(pipeline.hot.time_s, pipeline.hot.trials_done + 1)
    _moved(session, "block skipped")


def redo(session: Session, name: str | None) -> None:
    pipeline = _between_blocks(session, "redo")
    name = session.study.to_redo(name)
    if session.is_calibration(name) and session.model:
        raise EegtrigdError(f"Block {name} has given the session its model. Start a new session.")
    session.study.redo(name)
    pipeline.hot.send(Kind.FINISH, 0)
    session.owner.take(Event.REDO)
    if session.owner.faults:
        session.owner.take(Event.FAULT)
    _moved(session, "block to be redone")


def _between_blocks(session: Session, command: str) -> Pipeline:
    session.tick()
    state, pipeline = session.owner.state, session.pipeline
    if state in (*UNDER_WAY, State.CALIBRATING) or pipeline is None:
        raise EegtrigdError(f"Cannot {command} a block in the state {state}. It must be disarmed.")
    if pipeline.dispatcher.is_busy:
        raise EegtrigdError("The last pulse's outcome is not in yet. Try again in a second.")
    pipeline.dispatcher.revoke()
    return pipeline


def _moved(session: Session, event: str) -> None:
    session.owner.latch.trip()  # an `arm` that is on its way was meant for another block
    course = session.study.course
    log.info(event, next=course.run.name if course else None)
    session.note_progress()
    session.tick()
