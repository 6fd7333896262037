"""Session folders in which each pulse does what a test says, on the simulated person."""

import csv
import json
import math
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from eegtrigd.config.loading import parse_config
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.columns import PulseRow
from eegtrigd.record.session_folder import Metadata, StreamFacts, open_folder
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.report.data_files import summarise
from eegtrigd.report.findings import Findings
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation

CONFIG = {
    "montage": "c3-hjorth",
    "band_hz": [8, 13],
    "target_phase_deg": 180,
    "refractory_s": 1.5,
    "delay_ms": 5,
    "box": {"kind": "serial", "port": "simulated"},
    "emg": {"channels": ["APB"]},
}
TARGETS_DEG = {"trough": 180.0, "peak": 0.0}
_ROW = PulseRow(
    *(0.0, 0.0, "pulse", "default", 180.0, 1, 1, 1, 180.0, 20.0, math.nan, 0.0, 0.0, 5.0),
    *(math.nan, 0, "written", math.nan, math.nan),
    delay_ms=5.0,
)


@dataclass
class Pulse:
    """A pulse that is aimed at the true phase and lands `late_ms` later; never, if that is None."""

    condition: str = "default"
    late_ms: float | None = 0
    row: dict = field(default_factory=dict)
    stray_before_s: float | None = None


def write_session(folder, pulses, config=None, *, first_trial=1, metadata=None, **head):
    """Write a session's folder with these pulses. Return the generator, which knows the truth."""
    config = parse_config(CONFIG | (config or {}))
    head = {"rate_hz": 500, "electrodes": cap_labels(5), "muscles": (SimulatedMuscle(),)} | head
    generator, rows = Generator(Simulation(**head)), []
    for index, pulse in enumerate(pulses):
        target_deg = TARGETS_DEG.get(pulse.condition, 137.0 * index % 360)
        times_s = 1 + 1.7 * index + np.arange(0, 0.12, 0.0003)
        offs = np.cos(np.radians(generator.true_phase_deg(times_s) - target_deg))
        row = replace(_ROW, onset=float(times_s[offs.argmax()]), condition=pulse.condition)
        row = replace(row, trial=first_trial + index, target_phase_deg=target_deg)
        rows.append(row := replace(row, estimated_phase_deg=target_deg, **pulse.row))
        if pulse.stray_before_s is not None:
            generator.stimulate(row.onset - pulse.stray_before_s)
        if pulse.late_ms is not None:
            given = row.intensity_pct_mso
            generator.stimulate(
                row.onset + pulse.late_ms / 1000, round(given) if given > 0 else None
            )
    facts = StreamFacts(name="simulator", labels=generator.labels, rate_hz=generator.rate_hz)
    with (
        closing(SessionWriter(folder, "live", config, 1)) as writer,
        closing(BrainVisionWriter(folder / "eeg", facts)) as eeg,
    ):
        writer.metadata = Metadata(
            **dict(writer.metadata) | {"streams": [facts]} | (metadata or {})
        )
        data_uv = generator.read(round((2 + 1.7 * len(pulses)) * generator.rate_hz))
        eeg.add_samples(data_uv, np.arange(len(data_uv)) / generator.rate_hz)
        writer.add_pulses(rows)
    return generator


def trough_and_peak(trials):
    """Return the config's keys for a trough and a peak condition, and their pulses."""
    listed = [{"name": name, "target_phase_deg": TARGETS_DEG[name]} for name in ("peak", "trough")]
    config = {"conditions": [one | {"trials": trials} for one in listed]}
    return config, [Pulse(name) for _ in range(trials) for name in TARGETS_DEG]


def look_at(folder, excluded=()):
    """Return a folder's findings and their summary."""
    findings = Findings(open_folder(folder), excluded=excluded)
    return findings, summarise(findings)


def edit_metadata(folder, **keys):
    path = folder / "session.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
