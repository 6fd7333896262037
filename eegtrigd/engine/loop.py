"""The real-time loop, which reads samples, plans pulses and fires them.

It never takes the GIL, allocates, locks or logs. Live sessions, replays and the safety tests all
run `run_round`, each with its own time, source and box.
"""

import math
from typing import Annotated

from eegtrigd.compiled.kernels import Struct, kernel
from eegtrigd.compiled.native import fence, load_acquire, store_release
from eegtrigd.compiled.ring import Cursor, claim, publish
from eegtrigd.engine.commands import PERMIT_SLOTS, EngineEvent, JournalEntry, Mailbox, apply_command
from eegtrigd.engine.decision.firing import may_fire, record_pulse, take_settings
from eegtrigd.engine.decision.gates import body_hold
from eegtrigd.engine.decision.scheduler import plan
from eegtrigd.engine.feed import LOST, Feed, SampleRing, Timebase, pull, read_time_s, spin_until
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.intake import take_samples
from eegtrigd.engine.output import Output, next_service_s, schedule_release, send_pulse, service_box
from eegtrigd.engine.state import AUX, IDLE_S, MAIN, Engine

JOURNAL_SLOTS = 2**18


class Loop(Struct):
    """The engine's connections to the outside: time, sources, trigger box, mailbox and journal."""

    timebase: Timebase
    spin_s: float  # how long before a pulse the loop stops reading samples and busy-waits
    rounds: int  # rises while the loop is alive
    feeds: Annotated[list[Feed], 2]
    output: Output
    mailbox: Mailbox
    journal_cursor: Cursor
    journal: Annotated[list[JournalEntry], JOURNAL_SLOTS]


@kernel
def run_loop(loop: Loop, engine: Engine, main: SampleRing, aux: SampleRing, stop_s: float) -> None:
    """Run rounds until the loop has to stop.

    On the machine's time, that is when `mailbox.stop_requested` is set or a lasting fault occurs.
    The engine is then disarmed and the trigger line lowered. On virtual time, it is at `stop_s`, or
    when the permits have run out.
    """
    mailbox, timebase, finished_before = loop.mailbox, loop.timebase, engine.last_finished_permit[0]
    while timebase.is_virtual or not (
        load_acquire(mailbox.stop_requested) or engine.fault != Fault.NONE
    ):
        run_round(loop, engine, main, aux, stop_s)
        used_up = finished_before < engine.last_finished_permit[0] == mailbox.issued[0]
        if timebase.is_virtual and (timebase.virtual_s >= stop_s or used_up):
            return
    _command(loop, engine, EngineEvent.DISARM.value, Fault.NONE.value)
    service_box(loop.output, engine.guard.armed, math.inf, math.inf)


@kernel
def run_round(loop: Loop, engine: Engine, main: SampleRing, aux: SampleRing, stop_s: float) -> None:
    """Take commands and a permit, service the box, read samples, plan, and fire if that is due."""
    loop.rounds += 1
    take_mail(loop, engine)
    now_s = read_time_s(loop.timebase)
    if take_permit(loop.mailbox, engine):
        _journal(loop, EngineEvent.PERMIT.value, engine.permit.serial, now_s, now_s)
    if not service_box(loop.output, engine.guard.armed, now_s, engine.next.due_s):
        _command(loop, engine, EngineEvent.DISARM.value, Fault.BOX_WRITE.value)
    wake_s = min(
        engine.next.due_s - loop.spin_s, next_service_s(loop.output), now_s + IDLE_S, stop_s
    )
    _read_and_plan(loop, engine, main, aux, wake_s)
    if engine.next.due_s - loop.spin_s <= read_time_s(loop.timebase):
        fire(loop, engine)


@kernel
def take_mail(loop: Loop, engine: Engine) -> None:
    """Apply the mailbox's flags, and carry out the waiting command, if any."""
    mailbox = loop.mailbox
    posted = load_acquire(mailbox.posted)
    _apply_flags(loop, engine)
    if posted == mailbox.done[0]:
        return
    if mailbox.kind == EngineEvent.SETTINGS:
        take_settings(engine, mailbox.settings)
    elif mailbox.kind == EngineEvent.REVOKE:
        mailbox.taken = load_acquire(mailbox.issued)
    if mailbox.kind == EngineEvent.BY_HAND:  # this command is of a moment in the past
        apply_command(engine, mailbox.kind, mailbox.argument, mailbox.landed_s)
        _journal(loop, mailbox.kind, mailbox.argument, mailbox.landed_s, mailbox.landed_s)
    # An ARM carries the disarm count from when it was requested. A later disarm cancels it.
    elif mailbox.kind != EngineEvent.ARM or mailbox.argument == mailbox.disarms_applied:
        _command(loop, engine, mailbox.kind, mailbox.argument)
    store_release(mailbox.done, posted)


@kernel
def _apply_flags(loop: Loop, engine: Engine) -> None:
    """Take over a new disarm, confirmation of the intensity or `allow`, and journal it."""
    mailbox = loop.mailbox
    disarms, intensity_confirmed_until_s = (
        load_acquire(mailbox.disarms),
        mailbox.intensity_confirmed_until_s,
    )
    if disarms != mailbox.disarms_applied:
        mailbox.disarms_applied = disarms
        _command(loop, engine, EngineEvent.DISARM.value, Fault.NONE.value)
    if intensity_confirmed_until_s != engine.guard.intensity_confirmed_until_s:
        engine.guard.intensity_confirmed_until_s = intensity_confirmed_until_s
        _journal(
            loop,
            EngineEvent.INTENSITY_CONFIRMED.value,
            0,
            read_time_s(loop.timebase),
            intensity_confirmed_until_s,
        )
    for gate in range(len(mailbox.gates_open_until_s)):
        open_until_s = mailbox.gates_open_until_s[gate]
        if open_until_s != engine.guard.gates_open_until_s[gate]:
            engine.guard.gates_open_until_s[gate] = open_until_s
            _journal(loop, EngineEvent.ALLOW.value, gate, read_time_s(loop.timebase), open_until_s)


@kernel
def take_permit(mailbox: Mailbox, engine: Engine) -> bool:
    """Give the engine the next permit, if it is done with the last. Return whether it got one."""
    is_busy = engine.holds_permit or engine.next.train_pulse > 0
    if is_busy or mailbox.taken == load_acquire(mailbox.issued):
        return False
    engine.permit = mailbox.permits[mailbox.taken % PERMIT_SLOTS]
    engine.shadows[engine.permit.rhythm].permit = engine.permit
    engine.holds_permit = True
    mailbox.taken += 1
    return True


@kernel
def _journal(loop: Loop, kind: int, count: int, at_s: float, then_s: float) -> None:
    """Append an entry to the journal."""
    entry = loop.journal[claim(loop.journal_cursor, 1) % JOURNAL_SLOTS]
    entry.kind, entry.count, entry.at_s, entry.then_s = kind, count, at_s, then_s
    publish(loop.journal_cursor)


@kernel
def _command(loop: Loop, engine: Engine, kind: int, argument: int) -> None:
    """Carry out a command, and journal it."""
    now_s = read_time_s(loop.timebase)
    apply_command(engine, kind, argument, now_s)
    _journal(loop, kind, argument, now_s, now_s)


@kernel
def _read_and_plan(
    loop: Loop, engine: Engine, main: SampleRing, aux: SampleRing, until_s: float
) -> None:
    """Wait for EEG until `until_s` at most, take in both streams, and plan again if needed."""
    total_count, main_count = 0, 0
    for stream in range(2 if loop.feeds[AUX].callback.take_sample else 1):
        feed, ring = loop.feeds[stream], main if stream == MAIN else aux
        start = feed.cursor.published[0] % len(ring.stamps_s)
        count = pull(feed, ring, loop.timebase, until_s if stream == MAIN else 0.0)
        if count == LOST:
            _command(loop, engine, EngineEvent.DISARM.value, Fault.STREAM_CLOSED.value)
            count = 0
        rows_uv, stamps_s = (
            ring.rows_uv[start : start + count],
            ring.stamps_s[start : start + count],
        )
        take_samples(engine, stream, rows_uv, stamps_s, feed.arrived_s)
        total_count += count
        if stream == MAIN:
            main_count = count
        elif count:
            _journal(loop, EngineEvent.AUX_SAMPLES.value, count, feed.arrived_s, feed.arrived_s)
    now_s = read_time_s(loop.timebase)
    # Without new EEG, a pulse that is near is not planned again unless the EOG or EMG gate has
    # closed. The guard still checks the samples' age.
    left_s = engine.next.due_s - now_s
    is_idle = now_s - engine.planned_s > 0.9 * IDLE_S and left_s > IDLE_S
    aux_matters = total_count > 0 and (
        left_s > 2 * loop.spin_s or body_hold(engine, engine.permit) != Hold.NONE
    )
    if main_count or aux_matters or is_idle:
        plan(engine, now_s)
        _journal(loop, EngineEvent.SAMPLES.value, main_count, loop.feeds[MAIN].arrived_s, now_s)


@kernel
def fire(loop: Loop, engine: Engine) -> None:
    """Wait out the last moment before the planned pulse, ask the guard, and write."""
    mailbox, permit = loop.mailbox, engine.permit
    spin_until(loop.timebase, engine.next.due_s)
    if loop.output.line_is_high:  # the last pulse has not ended; the next round lowers the line
        return
    # A disarming thread raises `disarms` and then reads `writing`. The loop does the reverse, so at
    # least one of the two sees the other's store.
    store_release(mailbox.writing, 1)
    fence()
    _apply_flags(loop, engine)
    checked_s = read_time_s(loop.timebase)
    is_due, failed = engine.next.due_s < math.inf, False
    allowed = is_due and may_fire(engine, checked_s)
    if allowed and not permit.catch:
        continues_train, number = engine.next.train_pulse > 0, engine.guard.pulses + 1
        failed = not send_pulse(loop.output, continues_train, permit.marker_code, number)
    written_s = read_time_s(loop.timebase)
    if allowed:
        if not permit.catch:
            schedule_release(loop.output, written_s)
        record_pulse(engine, checked_s, written_s, failed)
    store_release(mailbox.writing, 0)
    if is_due:
        _journal(loop, EngineEvent.FIRE.value, 1 if failed else 0, checked_s, written_s)
