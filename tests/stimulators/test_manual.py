import pytest

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError
from eegtrigd.stimulators.interface import Owner
from eegtrigd.stimulators.manual import Manual
from tests.stimulators.bench import Bench


class ManualBench:
    """A manual stimulator on virtual time, which has been asked for 62 %."""

    def __init__(self):
        self.now_s, self.allowed = 0, True
        settings = StimulatorConfig(kind="manual", settle_s=1, recharge_s=3)
        self.manual = Manual(settings, Owner(70, lambda: self.allowed, None), lambda: self.now_s)
        self.manual.want(62)

    def is_ready_after(self, seconds):
        self.now_s += seconds
        return self.manual.reading().ready_until_s > self.now_s


def test_it_is_ready_once_confirmed_settled_recharged_and_allowed():
    bench = ManualBench()
    assert not bench.is_ready_after(100)
    assert bench.manual.reading().waiting_for == "Dial 62 %, then run `eegtrigd confirm 62`."
    bench.manual.confirm(62)
    assert [bench.is_ready_after(0.6) for _ in range(2)] == [False, True]
    bench.manual.triggered(bench.now_s)
    bench.manual.want(62)
    assert [bench.is_ready_after(2) for _ in range(2)] == [False, True]
    assert bench.manual.reading().intensity_pct == 62
    bench.allowed = False
    assert not bench.is_ready_after(0)


@pytest.mark.parametrize("between", [None, 63])
def test_a_confirmation_does_not_outlast_a_change(between):
    bench = ManualBench()
    bench.manual.confirm(62)
    bench.manual.want(between)
    assert not bench.is_ready_after(5)
    bench.manual.want(62)
    assert not bench.is_ready_after(5) and bench.manual.reading().intensity_pct is None


def test_a_wrong_number_is_refused_and_voids_the_right_one():
    bench = ManualBench()
    bench.manual.confirm(62)
    with pytest.raises(ConfigError, match="Dial 62"):
        bench.manual.confirm(26)
    assert not bench.is_ready_after(5)


def test_there_must_be_something_to_confirm():
    bench = ManualBench()
    bench.manual.want(None)
    for stimulator in (bench.manual, Bench("magpro").ready_at(62).driver):
        with pytest.raises(ConfigError, match="nothing to confirm"):
            stimulator.confirm(62)
