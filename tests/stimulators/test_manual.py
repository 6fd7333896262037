import pytest

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError
from eegtrigd.stimulators.interface import Owner
from eegtrigd.stimulators.manual import Manual
from tests.stimulators.bench import Bench


class Desk:
    def __init__(self):
        self.now_s, self.allowed = 0, True
        settings = StimulatorConfig(kind="manual", settle_s=1, recharge_s=3)
        self.manual = Manual(settings, Owner(70, lambda: self.allowed, None), lambda: self.now_s)
        self.manual.want(62)

    def is_ready_after(self, seconds):
        self.now_s += seconds
        return self.manual.reading().ready_until_s > self.now_s


def test_it_is_ready_once_confirmed_settled_recharged_and_allowed():
    startup = Desk()
    assert not startup.is_ready_after(100)
    assert startup.manual.reading().waiting_for == "Dial 62 %, then run `eegtrigd confirm 62`."
    startup.manual.confirm(62)
    assert [startup.is_ready_after(0.6) for _ in range(2)] == [False, True]
    startup.manual.triggered(startup.now_s)
    startup.manual.want(62)
    assert [startup.is_ready_after(2) for _ in range(2)] == [False, True]
    assert startup.manual.reading().intensity_pct == 62
    startup.allowed = False
    assert not startup.is_ready_after(0)


@pytest.mark.parametrize("between", [None, 63])
def test_a_confirmation_does_not_outlast_a_change(between):
    startup = Desk()
    startup.manual.confirm(62)
    startup.manual.want(between)
    assert not startup.is_ready_after(5)
    startup.manual.want(62)
    assert not startup.is_ready_after(5) and startup.manual.reading().intensity_pct is None


def test_a_wrong_number_is_refused_and_voids_the_right_one():
    startup = Desk()
    startup.manual.confirm(62)
    with pytest.raises(ConfigError, match="Dial 62"):
        startup.manual.confirm(26)
    assert not startup.is_ready_after(5)


def test_there_must_be_something_to_confirm():
    startup = Desk()
    startup.manual.want(None)
    for stimulator in (startup.manual, Bench("magpro").ready_at(62).driver):
        with pytest.raises(ConfigError, match="nothing to confirm"):
            stimulator.confirm(62)
