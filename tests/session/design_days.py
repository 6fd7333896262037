"""Study days with several rhythms, external gates, set times, repeated times and a new model.

Each folder of such a day is written to disk, and replayed from its journal.
"""

import functools
import math
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.calibration.model import save_model
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.state import MAIN
from eegtrigd.errors import EegtrigdError
from eegtrigd.record import session_folder
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.columns import pulse_row
from eegtrigd.record.permits import permit_line
from eegtrigd.record.session_folder import Change, StreamFacts, open_folder
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.replay.session_playback import SessionPlayback
from tests.engine.virtual_rig import LABELS
from tests.session.lab import BETA, BETA_HZ, MU_HZ, RATE_HZ, day, lab_eeg_uv
from tests.session.lab_days import Day

INTERVALS_S = [0.31, 1.27, 0.55, 0.83]
WAIT_S = 4
TWO_RHYTHMS = {
    "name": "two",
    "conditions": [{"name": "mu", "trials": 2}, {"name": "beta", "trials": 2} | BETA],
}
CONTROL = {"name": "control", "times_from": "an-earlier-session"}
REFIT = {"name": "refit", "rest_s": 10, "calibrate": True}


@functools.cache
def two_rhythm_model():
    eeg_uv = lab_eeg_uv() + np.random.default_rng(1).standard_normal(lab_eeg_uv().shape)
    return calibrate(day(REFIT, TWO_RHYTHMS, stimulator=None), eeg_uv, LABELS, RATE_HZ)


class DesignDay(Day):
    """A day whose design has all of these, and on which a navigator reports the coil's place."""

    def __init__(self, seed):
        self.open_until_s, self.silent_until_s, self.models = {}, -math.inf, 0
        self.last_trigger = {}  # by block
        super().__init__(seed, needs_model=True, intervals_s={"control": INTERVALS_S})

    def draw_config(self, blocks, keys):
        rng = self.rng
        first, later = blocks[:-2], [*blocks[-2:], TWO_RHYTHMS, CONTROL]
        first[-1]["threshold"]["pulses"] = 12
        rng.shuffle(later)
        self.awaited, self.timed = rng.choice(later[:3])["name"], later[3]["name"]
        later[3] = later[3] | {"not_before": {"block": self.awaited, "after_s": WAIT_S}}
        later[0] = later[0] | ({} if "rest_s" in later[0] else {"external_gates": ["coil", "eyes"]})
        self.needs_eyes = later[0]["name"]
        self.refits = rng.random() < 0.3
        # With mu first, all these days have their rhythms in one order.
        later = [{"name": "mu", "conditions": [{"name": "a", "trials": 1}]}, *later]
        return day(*first, *[REFIT] * self.refits, *later, external_gates=["coil"], **keys)

    def start(self, *arguments, **options):
        super().start(*arguments, **options)
        self.folder = _Folder(self)
        self.open_until_s = dict.fromkeys(self.config.all_external_gates(), -math.inf)
        self.last_trigger.pop("in this folder", None)

    def kill(self):
        self.models += len(self.readers.installed)
        self.counts["replayed"] += self.folder.replay()
        super().kill()

    def play(self):
        super().play()
        if self.session:
            self.kill()
        return self.counts

    def tick(self):
        self.report_the_coil()
        is_failing = self.rng.random() < 0.2
        self.readers.next_model = EegtrigdError("No rhythm.") if is_failing else two_rhythm_model()
        self.folder.collect()
        super().tick()

    def report_the_coil(self):
        rng, gates = self.rng, self.session.external_gates
        if rng.random() < 0.01:
            self.silent_until_s = self.now_s + rng.uniform(0, 2)
        for gate in self.open_until_s if self.now_s >= self.silent_until_s else ():
            if rng.random() < 0.1:
                gates.close(gate, self.now_s)
                self.open_until_s[gate] = -math.inf
            elif rng.random() < 0.7:
                self.allow(gate, for_s := rng.uniform(0.01, 0.5))
                self.open_until_s[gate] = self.now_s + for_s

    def operate(self):
        block = self.session.snapshot.block
        if self.state == "disarmed" and block.wait_left_s and self.rng.random() < 0.95:
            self.counts["too early"] += 1
            self.arm_as_announced()
        else:
            super().operate()

    def judge(self, trigger):
        super().judge(trigger)
        trial, before = trigger.trial, self.last_trigger.get("in this folder")
        needed = ["coil", "eyes"] if trial.block == self.needs_eyes else ["coil"]
        assert all(trigger.at_s < self.open_until_s[gate] for gate in needed), "a closed gate"
        if trial.block == self.timed and (last := self.last_trigger.get(self.awaited)):
            assert trigger.at_s >= last.at_s + WAIT_S, "before its time"
            self.counts["waited"] += 1
        if self.refits and trial.block not in ("search", "rmt"):
            assert self.models + len(self.readers.installed), "without the rest's model"
            self.counts["on a new model"] += 1
        if trial.block == "two":
            tone_hz = BETA_HZ if trial.condition == "beta" else MU_HZ
            assert abs(self.error_deg(trigger, tone_hz)) < 30, "off its own rhythm's target"
        is_next = before and before.trial.planned == trial.planned - 1
        if is_next and trial.block == before.trial.block == "control":
            late_s = trigger.at_s - before.at_s - INTERVALS_S[before.trial.planned]
            assert late_s > -1e-3, "sooner than in the other session"
            self.counts["on time"] += late_s < 1e-3
        self.last_trigger[trial.block] = self.last_trigger["in this folder"] = trigger


class _Folder:
    """Collects what the recorder would write from a lab's loop, from its start until a kill."""

    def __init__(self, lab):
        self._lab, self._config = lab, lab.config
        self._readers = [*lab.loop.sample_readers(MAIN), lab.loop.journal_reader()]
        self._readers.append(lab.loop.pulse_reader())
        self._batches, self._collected_s = [], -math.inf

    def collect(self, every_s=3):
        if self._lab.now_s >= self._collected_s + every_s:
            self._collected_s = self._lab.now_s
            batches = [reader.read() for reader in self._readers]
            assert not any(batch.missed for batch in batches)
            self._batches.append([batch.rows for batch in batches])

    def replay(self):
        """Assert that a replay gives the same pulses to the last digit. Return their number."""
        self.collect(every_s=0)
        *recorded, pulses = map(np.concatenate, zip(*self._batches, strict=True))
        trials = self._lab.session.trials
        live = [
            pulse_row(each, trials[each["permit"]], [RATE_HZ], "not sent")
            for each in pulses.view(np.recarray)
        ]
        with tempfile.TemporaryDirectory() as path:
            self._write(Path(path), *recorded)
            stretches = SessionPlayback(open_folder(Path(path))).run()
            again = [row for stretch in stretches for row in stretch.rows]
        assert list(map(repr, again)) == list(map(repr, live)), "the replay differs"
        return len(live)

    def _write(self, path, samples_uv, stamps_s, events):
        lab, facts = self._lab, StreamFacts(name="lab", labels=LABELS, rate_hz=RATE_HZ)
        with (
            closing(SessionWriter(path, "live", self._config, 0)) as writer,
            closing(BrainVisionWriter(path / "eeg", facts)) as eeg,
        ):
            writer.metadata.streams = [facts]
            writer.metadata.changes = [
                Change(time_s=time_s or 0, config=config.model_dump(mode="json"))
                for time_s, config in lab.record.changes
            ]
            for index, model in enumerate(lab.readers.installed):
                save_model(model, path / session_folder.model_name(index))
                writer.metadata.models_from_s.append(0.0)
            eeg.add_samples(samples_uv, stamps_s)
        kinds, counts = events["kind"], events["count"]
        serials = [*counts[kinds == EngineEvent.PERMIT], *-counts[kinds == EngineEvent.BY_HAND]]
        lines = (permit_line(lab.session.trials[serial]) for serial in serials)
        (path / session_folder.PERMITS).write_text("".join(lines))
        (path / session_folder.JOURNAL).write_bytes(events.tobytes())
