"""A stimulator on its serial line, fired through the box. See docs/stimulators.md."""

import contextlib
import ctypes
import time

import pytest

from eegtrigd.boxes.registry import open_box
from eegtrigd.errors import EegtrigdError
from eegtrigd.rig.rig_pulser import RigPulser
from eegtrigd.rig.timed_stream import TimedStream
from eegtrigd.sources.registry import find_source
from eegtrigd.stimulators.registry import open_stimulator

HIGHEST_PCT = 30
OPERATOR_S = 45


class Bench:
    def __init__(self, stimulator, cap_pct):
        self.stimulator, self.notices = stimulator, []
        self.high_pct = min(HIGHEST_PCT, cap_pct)
        self.low_pct = max(1, self.high_pct * 2 // 3)

    def holds_within(self, seconds, condition):
        deadline_s = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline_s:
            time.sleep(0.01)
            self.notices += self.stimulator.poll()
        return bool(condition())

    def is_ready(self):
        return self.stimulator.reading().ready_until_s > time.monotonic()

    def make_ready(self, intensity_pct):
        self.stimulator.want(intensity_pct)
        assert self.holds_within(75, self.is_ready), self.stimulator.reading()

    def sees_a_pulse(self, within_s=1):
        """A Magstim has no notice, but stops being ready while it recharges."""
        if self.stimulator.reports_pulses:
            return self.holds_within(within_s, lambda: self.notices)
        return self.holds_within(within_s, lambda: not self.is_ready())


@pytest.fixture
def bench(stimulator_rig):
    config, _ = stimulator_rig
    with open_stimulator(config, lambda: True, lambda: None) as stimulator:
        assert not stimulator.reading().enabled
        yield Bench(stimulator, config.safety.max_intensity_pct_mso)


@pytest.fixture
def trigger(stimulator_rig):
    config, _ = stimulator_rig
    with contextlib.closing(find_source(config.stream, 5)) as source, open_box(config) as box:
        pulser = RigPulser(config, box, TimedStream(source))
        yield lambda: pulser.fire_and_detect([])


def test_it_takes_each_intensity_and_only_a_trigger_fires_it(trigger, bench):
    didt_per_pct = []
    for intensity_pct in (bench.high_pct, bench.low_pct):
        bench.make_ready(intensity_pct)
        print(bench.stimulator.reading())
        assert not bench.sees_a_pulse(0.5), "It fired with no trigger."
        trigger()
        assert bench.sees_a_pulse(), "The trigger did not fire it."
        if bench.stimulator.reports_pulses:
            didt_per_pct.append(bench.notices.pop().didt_a_per_us / intensity_pct)
    if didt_per_pct:
        print("di/dt for each point of intensity:", didt_per_pct)
        assert min(didt_per_pct) > 0.9 * max(didt_per_pct), "Raise stimulator.settle_s."


def test_it_stays_enabled_while_python_is_busy_and_is_then_disabled(bench):
    bench.make_ready(bench.low_pct)
    ctypes.PyDLL(None).usleep(2_000_000)  # with the GIL held
    assert not bench.holds_within(0.7, lambda: not bench.stimulator.reading().enabled)
    bench.stimulator.want(None)
    assert bench.holds_within(1, lambda: not bench.stimulator.reading().enabled)


def test_stopping_it_at_its_panel_is_a_fault(bench, stimulator_rig, capsys):
    bench.make_ready(bench.low_pct)
    if simulator := stimulator_rig[1]:
        simulator.inject("stop")
    else:
        with capsys.disabled():
            print(f"\nDisable the stimulator at its panel, within {OPERATOR_S} s.")
    with pytest.raises(EegtrigdError, match="was disabled"):
        bench.holds_within(OPERATOR_S, lambda: False)
