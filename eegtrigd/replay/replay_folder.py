"""`replay` from end to end: a recording or a session folder in, an output folder out."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import structlog

from eegtrigd import progress
from eegtrigd.calibration.model import save_model
from eegtrigd.config.loading import load_config
from eegtrigd.config.schema import Config
from eegtrigd.engine.holds import EXPLANATIONS, FAULT_MESSAGES, Fault, Hold
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.phase.circular import ErrorSummary, summarise
from eegtrigd.record import session_folder
from eegtrigd.record.columns import PulseRow
from eegtrigd.record.log import logging_to
from eegtrigd.record.session_folder import Incident, StreamFacts, open_folder
from eegtrigd.record.session_writer import SessionWriter, refuse_used_folder, seed_for
from eegtrigd.recordings.opening import open_for
from eegtrigd.recordings.recording import Recording
from eegtrigd.replay.recording_playback import Playback, RecordingPlayback
from eegtrigd.replay.scoring import errors_by_rhythm_rad
from eegtrigd.replay.session_playback import SessionPlayback, can_repeat

_SHORTEST_S = 2.0  # the clock and the estimator need about half of it to settle

# The fields of session.json that a session's replay from its journal takes over.
_KEPT_BY_A_REPEAT = (
    *("changes", "blocks", "threshold_pct_mso", "notes", "lapsed_cues"),
    *("repeated_intervals_s", "unix_offset_s"),
)

log = structlog.get_logger()


class ReplayResult(NamedTuple):
    """What a replay gave: its pulses, their phase error, and why others were withheld."""

    rows: list[PulseRow]
    error: ErrorSummary
    withheld: dict[str, int]  # passes of the target without a pulse, by reason
    repeated_session: bool  # a live session was repeated from its journal
    error_by_rhythm: dict[str, ErrorSummary]  # by the label of each rhythm that is aimed at


def load_config_for_replay(path: Path, source: Path) -> Config:
    """Read the config with which to replay a recording or a session folder."""
    # A resumed session may have started with safety limits that were tightened below its plan.
    return load_config(path, within_limits=not source.is_dir())


def replay_to_folder(config: Config, source: Path, out: Path) -> ReplayResult:
    """Replay a recording or a session folder, and write the result to the folder `out`.

    A live session is repeated from its journal if `config` is one that it ran with. With another
    config, only its EEG is used.
    """
    refuse_used_folder(out)
    session = open_folder(source) if source.is_dir() else None
    repeated = bool(session and can_repeat(session, config))
    if session and repeated:
        config, recording = session.config, session.recording()
    else:
        recording = open_for(config, session.recording_path() if session else source)
    try:
        if recording.duration_s < _SHORTEST_S:
            raise ConfigError(
                f"{source} is too short: it lasts {recording.duration_s:.2f} s, and replay needs "
                f"at least {_SHORTEST_S:g} s."
            )
        playback = (
            SessionPlayback(session)
            if session and repeated
            else RecordingPlayback(config, recording, seed_for(config))
        )
    except EegtrigdError as problem:  # a warning may be the cause
        raise type(problem)("\n".join([*recording.warnings, str(problem)])) from problem
    writer = SessionWriter(out, "replay", config, playback.player.study.plan.seed)
    metadata = writer.metadata
    if session and session.metadata.recording:  # the source is itself a replay
        metadata.recording = session.metadata.recording
    else:
        metadata.recording = str(source.absolute())
    metadata.aux_is_aligned = not repeated
    metadata.streams = [
        StreamFacts(name=source.name, labels=list(labels), rate_hz=rate_hz)
        for labels, rate_hz in playback.player.layouts
    ]
    stimuli_s = []
    if session and session.metadata.stimulated:
        metadata.stimulated = True
        stimuli_s = [row.onset for row in session.pulses() if row.is_pulse]
    if session and repeated:
        for name in _KEPT_BY_A_REPEAT:
            setattr(metadata, name, getattr(session.metadata, name))
    elif config.blocks:
        metadata.blocks = playback.player.study.runs
        metadata.repeated_intervals_s = playback.player.study.plan.intervals_s
    try:
        with logging_to(out):
            log.info("replaying", recording=str(source), seed=metadata.seed)
            rows = _play_and_write(playback, recording, writer)
        writer.close()
    except OSError as problem:
        raise EegtrigdError(f"The replay into {out} failed: {problem}.") from problem
    tracked = playback.player.study.config
    errors_rad = errors_by_rhythm_rad(recording, tracked, playback.models, rows, stimuli_s)
    overall = summarise(np.concatenate([[], *errors_rad.values()]))
    by_rhythm = {label: summarise(each_rad) for label, each_rad in errors_rad.items()}
    return ReplayResult(rows, overall, metadata.withheld, repeated, by_rhythm)


def _play_and_write(
    playback: Playback, recording: Recording, writer: SessionWriter
) -> list[PulseRow]:
    """Run the playback, write its output and warnings to the folder, and return its pulses."""
    rows = []
    for stretch in playback.run():
        writer.add_pulses(stretch.rows)
        writer.add_readings(stretch.readings, recording.rate_hz)
        rows += stretch.rows
        progress.note("Replaying", playback.player.time_s / recording.duration_s)
    for index, (from_s, model) in enumerate(playback.models):
        save_model(model, writer.path / session_folder.model_name(index))
        writer.metadata.models_from_s.append(from_s)
    engine = playback.player.state
    warnings = [
        *recording.warnings,
        *playback.warnings,
        *(warning for _, model in playback.models for warning in model.warnings),
    ]
    if playback.player.ran_out_of_budget():
        warnings.append(f"Pulses ended early: {EXPLANATIONS[Hold.BUDGET]} (safety.max_pulses).")
    if engine.fault != Fault.NONE:
        warnings.append(FAULT_MESSAGES[Fault(engine.fault)])
    for warning in dict.fromkeys(warnings):
        log.warning(warning)
        writer.metadata.incidents.append(Incident(time_s=0, message=warning))
    writer.metadata.withheld = playback.player.withheld()
    return rows
