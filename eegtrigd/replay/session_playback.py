"""Repeats a live session from its journal: the same samples, arrival times and commands."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from eegtrigd.compiled.kernels import Floats, Floats32, kernel, replaced
from eegtrigd.config.base import WIRING
from eegtrigd.config.loading import parse_session_config
from eegtrigd.config.schema import Config, top_level_keys
from eegtrigd.config.trial import MAX_EXTERNAL_GATES
from eegtrigd.engine.commands import EngineEvent, JournalEntry, Mailbox, apply_command
from eegtrigd.engine.control import Layout
from eegtrigd.engine.decision.firing import may_fire, record_pulse
from eegtrigd.engine.decision.permit import Permit, PermitMaker
from eegtrigd.engine.decision.scheduler import plan
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.intake import take_samples
from eegtrigd.engine.loop import take_permit
from eegtrigd.engine.state import AUX, MAIN, Engine
from eegtrigd.errors import EegtrigdError
from eegtrigd.record import session_folder
from eegtrigd.record.columns import EVIDENCE, PulseRow
from eegtrigd.record.permits import read_permits
from eegtrigd.record.session_folder import SessionFolder
from eegtrigd.replay.recording_playback import Playback, ReplayedStretch

_EVENTS_AT_ONCE = 4096  # read from the journal
_SAMPLES_AT_ONCE = 8192  # played between two reads of the engine's rings
_SAME_ONSET_S = 0.001


def can_repeat(session: SessionFolder, config: Config) -> bool:
    """Return whether this is a live session that ran with `config` at some time, wiring aside."""
    changed = (parse_session_config(change.config) for change in session.metadata.changes)
    wiring = top_level_keys(WIRING)
    wanted = config.model_dump(exclude=wiring)
    return (session.path / session_folder.JOURNAL).exists() and any(
        each.model_dump(exclude=wiring) == wanted
        for each in itertools.chain([session.config], changed)
    )


@kernel
def _repeat(
    engine: Engine,
    mailbox: Mailbox,
    events: Any,
    main_uv: Floats32,
    main_stamps_s: Floats,
    aux_uv: Floats32,
    aux_stamps_s: Floats,
) -> None:
    """Do to the engine what the loop did. When to plan and when to fire is all in the events."""
    main_at = aux_at = 0
    for number in range(len(events)):
        event = events[number]
        take_permit(mailbox, engine)
        if event.kind == EngineEvent.SAMPLES:
            start, main_at = main_at, main_at + event.count
            rows_uv, stamps_s = main_uv[start:main_at], main_stamps_s[start:main_at]
            take_samples(engine, MAIN, rows_uv, stamps_s, event.at_s)
            plan(engine, event.then_s)
        elif event.kind == EngineEvent.AUX_SAMPLES:
            start, aux_at = aux_at, aux_at + event.count
            take_samples(engine, AUX, aux_uv[start:aux_at], aux_stamps_s[start:aux_at], event.at_s)
        elif event.kind == EngineEvent.INTENSITY_CONFIRMED:
            engine.guard.intensity_confirmed_until_s = event.then_s
        elif event.kind == EngineEvent.ALLOW:
            engine.guard.gates_open_until_s[event.count] = event.then_s
        elif event.kind != EngineEvent.FIRE:
            apply_command(engine, event.kind, event.count, event.at_s)
        elif may_fire(engine, event.at_s):
            record_pulse(engine, event.at_s, event.then_s, event.count != 0)


class SessionPlayback(Playback):
    """Plays a live session's journal through the engine, so that it decides as it did then."""

    def __init__(self, session: SessionFolder) -> None:
        self._session, self._config = session, session.config
        layouts = [Layout(stream.labels, stream.rate_hz) for stream in session.metadata.streams]
        models, calibration = session.models(), session.config.calibration
        # A model that was fitted during the session is installed later, by its event.
        is_given = session.metadata.model_given or (calibration and calibration.model)
        given = models[0].model if models and is_given else None
        super().__init__(session.config, layouts, given, session.metadata.seed)
        self.models = models
        if changed := session.changed_plugins():
            self.warnings.append(f"The replay may differ from the session. {changed}")
        if session.metadata.format_version < 3:
            self.player.set_up_body_gates(session.config, is_as_in_format_2=True)
        self._positions = [0, 0]  # how many samples of each stream have been read
        # Format 1 has no permits. Its trials followed from the seed, as the player's do.
        self._has_permits = session.metadata.format_version > 1
        if self._has_permits:
            self._trials = read_permits(session.path / session_folder.PERMITS)
        self._as_recorded = {(row.trial, row.train_pulse): row for row in session.pulses()}

    def run(self) -> Iterator[ReplayedStretch]:
        missing = dict(self._as_recorded)
        for stretch in self._stretches():
            for row in stretch.rows:
                recorded = missing.get(key := (row.trial, row.train_pulse))
                if recorded and not abs(row.onset - recorded.onset) > _SAME_ONSET_S:
                    del missing[key]
            yield stretch
        if missing:
            self.warnings.append(
                f"The replay differs from the session, from trial {min(missing)[0]} on. Another "
                "release may decide otherwise, and a crash may have cut the files short."
            )

    def _stretches(self) -> Iterator[ReplayedStretch]:
        player = self.player
        for events in self._batches():
            main, aux = self._samples(MAIN, events), self._samples(AUX, events)
            if main is None or aux is None:  # a crash of the machine cut the files unevenly
                return
            if not self._has_permits:
                player.supply()
            _repeat(player.state, player.loop.mailbox, events, *main, *aux)
            # Tell the player what the journal confirmed, or its next `send` would undo that.
            player.confirm_intensity_until(player.state.guard.intensity_confirmed_until_s)
            for gate, open_until_s in enumerate(player.state.guard.gates_open_until_s):
                player.flag_gate(gate, open_until_s)
            self._apply_stored_data(EngineEvent(events[-1]["kind"]), int(events[-1]["count"]))
            rows, readings = self.progress()
            yield ReplayedStretch(list(map(self._with_evidence, rows)), readings)

    def _apply_stored_data(self, kind: EngineEvent, number: int) -> None:
        """Give the engine the permit, settings or model that an event only refers to."""
        player, changes = self.player, self._session.metadata.changes
        if kind == EngineEvent.PERMIT and number in self._trials:
            player.issue([self._with_further_rhythms(self._trials[number].permit)])
        elif kind == EngineEvent.SETTINGS and number < len(changes):
            self._config = parse_session_config(changes[number].config)
            player.send(kind, number, build_settings(self._config))
        elif kind == EngineEvent.MODEL and number < len(self.models):
            player.install(self._config, self.models[number].model.fits)
        if kind in (EngineEvent.SETTINGS, EngineEvent.MODEL) and not self._has_permits:
            player.replan(self._config)

    def _with_further_rhythms(self, permit: Permit) -> Permit:
        """Complete a permit of format 2, in which all trials had the config's further rhythms."""
        if self._session.metadata.format_version > 2 or not self._config.rhythms:
            return permit
        (usual,) = PermitMaker(self._config, self.player.fits).first_of_each_rhythm()
        return replaced(permit, further_rhythms=usual.further_rhythms)

    def _with_evidence(self, row: PulseRow) -> PulseRow:
        """Copy into the row what the real pulse did, which is no decision of the engine's."""
        recorded = self._as_recorded.get((row.trial, row.train_pulse))
        return (
            replace(row, **{name: getattr(recorded, name) for name in EVIDENCE})
            if recorded
            else row
        )

    def _batches(self) -> Iterator[Any]:
        """Yield the events in pieces that the engine's rings can hold, cut after each change."""
        with (self._session.path / session_folder.JOURNAL).open("rb") as journal:
            while data := journal.read(_EVENTS_AT_ONCE * JournalEntry.dtype.itemsize):
                events = np.frombuffer(
                    bytearray(data), JournalEntry.dtype, len(data) // JournalEntry.dtype.itemsize
                )
                if _is_damaged(events):
                    raise EegtrigdError(f"{journal.name} is damaged. Replay with another config.")
                samples = np.cumsum(events["count"] * (events["kind"] == EngineEvent.SAMPLES))
                ends = np.diff(samples // _SAMPLES_AT_ONCE, prepend=0) > 0
                ends |= np.isin(
                    events["kind"],
                    [EngineEvent.SETTINGS, EngineEvent.MODEL, EngineEvent.PERMIT, EngineEvent.FIRE],
                )
                yield from filter(len, np.split(events, np.flatnonzero(ends) + 1))

    def _samples(self, stream: int, events: Any) -> tuple[Any, Any] | None:
        """Read the stream's samples and stamps for these events; None if its files end early."""
        kind = EngineEvent.SAMPLES if stream == MAIN else EngineEvent.AUX_SAMPLES
        count = int(events["count"][events["kind"] == kind].sum())
        if not count:
            return np.zeros((0, 1), np.float32), np.zeros(0)
        start = self._positions[stream]
        channels = len(self.player.layouts[stream].labels)
        self._positions[stream] += count
        stem = self._session.stream_stems()[stream]
        values = np.fromfile(f"{stem}.eeg", "<f4", count * channels, offset=4 * start * channels)
        stamps_s = np.fromfile(f"{stem}.stamps", "<f8", count, offset=8 * start)
        is_complete = len(values) == count * channels and len(stamps_s) == count
        return (values.reshape(count, channels), stamps_s) if is_complete else None


def _is_damaged(events: Any) -> bool:
    kinds, counts = events["kind"], events["count"]
    has_unknown_gate = (counts[kinds == EngineEvent.ALLOW] >= MAX_EXTERNAL_GATES).any()
    return bool(
        has_unknown_gate or (counts < 0).any() or not np.isin(kinds, list(EngineEvent)).all()
    )
