"""Makes a session folder on virtual time, with the simulator and the engine in a closed loop."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.calibration.model import Model, save_model
from eegtrigd.config.schema import Config
from eegtrigd.engine.control import Layout
from eegtrigd.record import session_folder
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.session_folder import StreamFacts
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.replay.recording_playback import Playback
from eegtrigd.simulator.generator import Generator

_CHUNK_S = 0.02
_AFTER_LAST_TRIAL_S = 1  # the recording goes on for this long


def simulate_session(
    folder: Path, config: Config, generator: Generator, seconds: float, model: Model | None = None
) -> None:
    """Record a session into `folder`, until the trials or the seconds are used up.

    The simulated rig's delay is `config.delay_ms`.
    """
    rate_hz = generator.rate_hz
    layout = Layout(generator.labels, rate_hz)
    playback = Playback(config, [layout], model, config.seed or 0)
    player = playback.player
    chunk = round(_CHUNK_S * rate_hz)  # samples
    facts = StreamFacts(name="simulator", labels=generator.labels, rate_hz=rate_hz)
    with (
        closing(SessionWriter(folder, "live", config, config.seed or 0)) as writer,
        closing(BrainVisionWriter(folder / session_folder.STREAM_STEMS[0], facts)) as eeg,
    ):
        writer.metadata.streams = [facts]
        if model:
            save_model(model, folder / session_folder.MODEL)
        player.start(0.0)
        player.arm()
        state = player.state
        start = 0  # the next sample to play
        stop = seconds * rate_hz
        written = 0  # the sample at which the tables were last written
        chunks = 1  # how many to play in the next step
        records = 0  # pulse records seen so far
        while start < stop:
            stamps_s = (start + np.arange(chunks * chunk)) / rate_hz + config.delay_ms / 1000
            arrivals_s = stamps_s[chunk - 1 :: chunk]
            # Let a pulse that is due go out first, as the next samples must show its artefact.
            if state.next.due_s < arrivals_s[0]:
                player.run_until(np.nextafter(arrivals_s[0], 0))
            has_new_pulse = player.pulse_records > records
            records = player.pulse_records
            if has_new_pulse or start - written > rate_hz:
                _write_progress(playback, writer, generator)
                written = start
            data_uv = generator.read(len(stamps_s)).astype(np.float32)
            eeg.add_samples(data_uv, stamps_s)
            player.play(data_uv, stamps_s, np.repeat(arrivals_s, chunk))
            start += len(stamps_s)
            # No pulse can come in the refractory time, so many chunks of it are played at once.
            quiet_s = state.trial_ended_s + config.refractory_range_s()[0] - stamps_s[-1]
            can_skip = quiet_s > 0 and state.next.due_s == np.inf
            chunks = max(1, int(min(quiet_s, 1) / _CHUNK_S) - 5) if can_skip else 1
            if state.finished:
                stop = min(stop, start + _AFTER_LAST_TRIAL_S * rate_hz)
        _write_progress(playback, writer, generator)
        writer.metadata.withheld = player.withheld()


def _write_progress(playback: Playback, writer: SessionWriter, generator: Generator) -> None:
    """Write the new pulses and readings, and give each real pulse to the simulated person."""
    rows, readings = playback.progress()
    for index, row in enumerate(rows):
        if writer.metadata.stimulated and row.trial_type == "pulse":
            generator.stimulate(row.onset)
            rows[index] = replace(row, confirmation=Confirmation.WRITTEN.value)
    writer.add_pulses(rows)
    writer.add_readings(readings, generator.rate_hz)
