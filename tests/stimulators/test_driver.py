import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eegtrigd.errors import ConfigError
from eegtrigd.simulator.settings import FAULTS
from eegtrigd.stimulators.driver import DriverEvent, DriverState, next_state
from tests.stimulators.bench import CAP_PCT, MODELS, Bench

each_model = pytest.mark.parametrize("model", MODELS)
each_make = pytest.mark.parametrize("model", ["magpro", "200"])


@each_model
@pytest.mark.parametrize("reply_ms", [0, 80, 250])
def test_each_pulse_has_the_wanted_intensity(model, reply_ms):
    bench = Bench(model, reply_ms)
    for intensity_pct in (40, 50, 50, 85, 20, 21):
        assert bench.ready_at(intensity_pct).trigger() == intensity_pct
        assert not bench.is_ready()
    assert (bench.fault, bench.device.misuse) == ("", [])
    assert bench.driver.reading()[:2] == (21, True)
    assert bench.driver.reading().coil_temperature_c == 24


@each_model
def test_opening_disables_it_and_leaves_the_dial(model):
    bench = Bench(model, prepare=lambda device: device.switch(True, 1000))
    bench.until(lambda: bench.driver.is_open, 1)
    assert bench.device.panel() == (False, 95, ())


@each_make
def test_it_is_not_enabled_at_an_intensity_that_it_did_not_take(model):
    bench = Bench(model)
    bench.device.dial = lambda *_: None
    bench.driver.want(50)
    bench.until(lambda: bench.fault or bench.device.enabled)
    assert "did not take the intensity" in bench.fault and not bench.device.enabled


@each_make
def test_a_change_withdraws_readiness_before_the_thread_has_seen_it(model):
    bench = Bench(model).ready_at(50)
    bench.driver.want(50)
    assert bench.is_ready()
    bench.driver.want(51)
    assert bench.driver.reading().ready_until_s == -math.inf
    bench.driver.want(50)
    assert not bench.is_ready()


@each_make
@pytest.mark.parametrize("way", ["want", "permission", "want and back", "limit", "close"])
def test_every_way_out_disables_it(model, way):
    bench = Bench(model).ready_at(50)
    if way == "permission":
        bench.allowed = False
    elif way == "limit":
        bench.driver.limit(49)
    elif way == "close":
        bench.driver.close()
    else:
        bench.driver.want(None)
        bench.driver.want(50 if way == "want and back" else None)
    assert not bench.is_ready()
    bench.run(0.05)
    bench.device.advance(bench.now_s)
    assert not bench.device.enabled and not bench.fault


@each_make
def test_it_is_never_enabled_without_permission_even_at_its_panel(model):
    bench = Bench(model)
    bench.allowed = False
    bench.driver.want(50)
    bench.run(2)
    assert bench.device.panel() == (False, 50, ())
    bench.device.switch(True, bench.now_s)
    bench.until(lambda: not bench.device.enabled, 0.4)


@pytest.mark.parametrize("intensity_pct", [CAP_PCT + 1, 0, -1, 50.0, True, math.nan])
def test_a_bad_intensity_is_refused_and_disables_it(intensity_pct):
    bench = Bench("magpro").ready_at(CAP_PCT)
    bench.driver.limit(100)
    with pytest.raises(ConfigError, match=f"which is {CAP_PCT}"):
        bench.driver.want(intensity_pct)
    bench.run(0.1)
    assert bench.device.panel() == (False, CAP_PCT, ())


@each_model
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("overheat", "overheated coil: its temperature is 42"),
        ("no-coil", "no coil"),
        ("stop", "was disabled"),
        ("dial", "intensity of 70 %, which the daemon did not set"),
        ("paired", "a trigger"),
    ],
)
@pytest.mark.parametrize("after_s", [0, 0.07, 0.13, 0.31])
def test_a_fault_is_named_and_disables_it_for_good(model, fault, words, after_s):
    bench = Bench(model).ready_at(50)
    bench.run(after_s)
    bench.device.inject(fault, bench.now_s)
    bench.until(lambda: bench.fault, 0.5)
    bench.device.inject("clear", bench.now_s)
    bench.run(3)
    assert words in bench.fault and bench.alarms == 1
    assert not bench.device.enabled and not bench.is_ready()


@pytest.mark.parametrize(
    ("model", "fault", "words"),
    [
        ("magpro", "paired", "twin mode"),
        ("bistim", "paired", "power B at 30"),
        ("rapid", "paired", "repetitive mode"),
        ("200", "error", "reports an error"),
        ("200", "overheat", "overheated"),
        ("magpro", "silence", "no answer for 2 s"),
    ],
)
def test_an_unfit_device_does_not_open(model, fault, words):
    bench = Bench(model, prepare=lambda device: device.inject(fault, 1000))
    bench.until(lambda: bench.fault, 2.1)
    assert words in bench.fault and not bench.driver.is_open and not bench.alarms


@pytest.mark.parametrize(
    ("model", "config"),
    [
        ("rapid 9", {"unlock_code": None}),
        ("rapid 9", {"unlock_code": "0000-00000000-00"}),
        ("rapid", {"model": "200"}),
    ],
)
def test_a_wrong_model_or_code_is_suspected(model, config):
    bench = Bench(model, **config)
    bench.until(lambda: bench.fault, 4)
    assert "stimulator.unlock_code" in bench.fault and not bench.driver.is_open


def test_a_magpro_that_would_start_a_sequence_is_refused():
    bench = Bench("magpro")
    bench.until(lambda: bench.driver.is_open)
    bench.device.faults.add("sequence")
    bench.driver.want(50)
    bench.until(lambda: bench.fault or bench.device.enabled)
    assert "sequence of pulses" in bench.fault


@pytest.mark.parametrize(
    ("model", "fault", "words"),
    [
        ("magpro", "sequence", "sequence of pulses"),
        ("magpro", "reverse", "current direction from normal to reverse"),
        ("magpro", "other-coil", "coil from type 60 to type 72"),
        ("bistim", "sequence", "discharge as one"),
    ],
)
@pytest.mark.parametrize("after_s", [0, 0.07, 0.13, 0.31])
def test_a_switch_that_changes_the_dose_is_seen_while_enabled(model, fault, words, after_s):
    bench = Bench(model).ready_at(50)
    bench.run(after_s)
    bench.device.faults.add(fault)  # with no notice of its own
    bench.until(lambda: bench.fault, 0.35)
    assert words in bench.fault and not bench.is_ready()


@pytest.mark.parametrize("configured", ["bistim", "200"])
def test_a_bistim_at_interval_0_does_not_open_whatever_the_config_calls_it(configured):
    bench = Bench("bistim", prepare=lambda device: device.faults.add("sequence"), model=configured)
    bench.run(2)
    assert "discharge as one" in bench.fault and not bench.driver.is_open


def test_only_a_magpro_that_was_not_seen_disabled_may_stay_enabled():
    bench = Bench("magpro")
    assert bench.driver.may_stay_enabled
    bench.until(lambda: bench.driver.is_open)
    assert not bench.driver.may_stay_enabled
    assert bench.ready_at(50).driver.may_stay_enabled
    bench.device.inject("paired", bench.now_s)
    bench.run(1)
    assert bench.fault and not bench.driver.may_stay_enabled
    assert not Bench("200").ready_at(50).driver.may_stay_enabled


@pytest.mark.parametrize("model", ["200", "bistim", "rapid"])
def test_a_magstim_gives_a_notice_for_each_pulse_and_for_nothing_else(model):
    bench = Bench(model)
    for intensity_pct in (50, 80, 20):
        bench.ready_at(intensity_pct).run(0.5)
    assert not bench.notices
    bench.device.inject("stray", bench.now_s)
    bench.run(6)
    assert [notice.intensity_pct for notice in bench.notices] == [20]


def test_the_state_table_enables_in_one_way_and_disables_from_everywhere():
    def ways_into(*states):
        return {
            (state, event)
            for state in DriverState
            for event in DriverEvent
            if state not in states and next_state(state, event) in states
        }

    assert ways_into(DriverState.ENABLING) == {(DriverState.DISABLED, DriverEvent.ENABLE)}
    assert ways_into(DriverState.ENABLED, DriverState.ADJUSTING) == {
        (DriverState.ENABLING, DriverEvent.OBEYED)
    }
    stopped = {next_state(state, DriverEvent.DISABLE) for state in DriverState}
    assert stopped == {DriverState.GREETING, DriverState.DISABLING, DriverState.CLOSED}


def test_a_magpro_without_a_coil_is_not_waited_for():
    bench = Bench("magpro", prepare=lambda device: device.inject("no-coil", 1000))
    bench.driver.want(50)
    bench.until(lambda: bench.fault, 5)
    assert "Check its coil" in bench.fault


def test_a_magpro_that_goes_to_zero_when_enabled_is_set_again():
    bench = Bench("magpro")
    switch = bench.device.switch

    def zero_and_switch(enabled, now_s):
        bench.device.intensity_pct = 0
        switch(enabled, now_s)

    bench.device.switch = zero_and_switch
    assert bench.ready_at(50).trigger() == 50


@each_make
def test_silence_ends_readiness_soon_and_is_a_fault_after_two_seconds(model):
    bench = Bench(model).ready_at(50)
    bench.device.inject("silence", bench.now_s)
    waited_s = bench.until(lambda: not bench.is_ready(), 0.71)
    assert waited_s + bench.until(lambda: bench.fault) == pytest.approx(2, abs=0.2)
    bench.device.inject("clear", bench.now_s)
    bench.until(lambda: not bench.device.enabled, 1)


@each_model
def test_a_stall_of_the_process_is_no_fault_and_old_answers_do_not_make_it_ready(model):
    for offset_s in (0, 0.05, 0.1, 0.15, 0.18):
        bench = Bench(model).ready_at(50)
        bench.run(offset_s)
        bench.now_s += 30
        bench.step()
        assert not bench.is_ready()
        assert bench.ready_at(50).trigger() == 50 and not bench.fault


@pytest.mark.parametrize("fault", ["sequence", "reverse"])
@pytest.mark.parametrize("next_pct", [50, 51])
def test_a_menu_that_was_changed_during_a_stall_is_read_before_the_next_pulse(fault, next_pct):
    for offset_s in range(0, 20, 2):
        bench = Bench("magpro", settle_s=0).ready_at(50)
        bench.run(offset_s / 100)
        bench.now_s += 1.5
        bench.device.inject(fault, bench.now_s)
        bench.driver.want(next_pct)
        bench.until(lambda bench=bench: bench.fault or bench.is_ready(), 1)
        assert bench.fault


@pytest.mark.parametrize("model", ["200", "rapid"])
def test_a_magstim_that_was_lowered_just_before_it_was_opened_gets_time_to_follow(model):
    def lower(device):
        device.advance(1000)
        device.dial(20, 1000)

    assert Bench(model, prepare=lower).ready_at(20).trigger() == 20


def test_a_dial_turned_during_a_stall_is_a_fault():
    bench = Bench("200").ready_at(50)
    bench.now_s += 30
    bench.device.dial(60, bench.now_s)
    bench.until(lambda: bench.fault, 1)
    assert not bench.device.enabled


def test_the_dial_is_free_while_nothing_is_wanted():
    bench = Bench("magpro").ready_at(50)
    bench.driver.want(None)
    bench.device.dial(90, bench.now_s)
    bench.run(1)
    assert bench.ready_at(50).trigger() == 50 and not bench.fault


def test_a_magstim_is_armed_anew_before_it_would_disarm_itself():
    bench = Bench("200").ready_at(50)
    ready_steps = promised_s = 0
    for _ in range(13_000):
        promised_s = max(promised_s, bench.driver.reading().ready_until_s)
        bench.step()
        assert bench.device.enabled or promised_s <= bench.now_s
        ready_steps += bench.is_ready()
    assert not bench.fault and ready_steps > 12_500


@pytest.mark.parametrize(
    ("model", "config", "intensity_pct", "wait_s"),
    [
        ("200", {}, 49, 2),
        ("200", {}, 50, 3),
        ("200", {}, 80, 4),
        ("bistim", {}, 30, 4),
        ("rapid", {}, 30, 1),
        ("magpro", {"recharge_s": 1.5}, 30, 1.5),
    ],
)
def test_the_recharge_is_waited_out_whatever_the_device_says(model, config, intensity_pct, wait_s):
    bench = Bench(model, **config).ready_at(intensity_pct)
    bench.driver.triggered(bench.now_s)
    bench.step()
    assert "recharging" in bench.driver.reading().waiting_for
    assert wait_s < bench.until(bench.is_ready) < wait_s + 0.15


def test_a_magstim_must_also_say_that_it_is_ready():
    bench = Bench("200").ready_at(50)
    bench.device.fire(bench.now_s)
    bench.until(lambda: not bench.is_ready(), 0.3)
    assert bench.until(bench.is_ready) > 2.5


def test_a_notice_does_not_cut_a_train_short():
    bench = Bench("magpro", recharge_s=1).ready_at(50)
    bench.device.fire(bench.now_s)
    bench.run(0.1)
    assert bench.notices and bench.is_ready()


def test_a_lost_frame_is_sent_again_unless_it_enables():
    bench, lost = Bench("200"), {b"@050*", b"EBx"}
    receive = bench.device.receive
    bench.device.receive = lambda frame, now_s: (
        lost.remove(frame) if frame in lost else receive(frame, now_s)
    )
    bench.driver.want(50)
    bench.until(lambda: bench.fault or bench.device.enabled)
    assert "did not let itself be enabled" in bench.fault


def test_a_change_of_waveform_is_a_fault():
    bench = Bench("magpro").ready_at(50)
    bench.device._flags = lambda: 0x20 + 0x10 * bench.device.enabled
    bench.until(lambda: bench.fault, 0.3)
    assert "waveform from biphasic to monophasic" in bench.fault


def test_an_answer_from_before_the_setting_is_no_reading_back():
    for steps in range(25):
        bench = Bench("200", 80, prepare=lambda device: device.dial(50, 1000))
        bench.run(1 + steps / 100)
        bench.ready_at(50)
        assert 0 < bench.cable.written.find(b"@050*") < bench.cable.written.find(b"EBx")


def test_going_back_to_an_intensity_waits_for_the_setting_under_way():
    bench = Bench("magpro", 80).ready_at(50)
    bench.driver.want(60)
    bench.until(lambda: bytes([0xFE, 2, 1, 60]) in bench.cable.written)
    bench.driver.want(50)
    bench.step()
    assert not bench.is_ready() and bench.ready_at(50).trigger() == 50


def test_a_setting_cut_short_by_a_disarm_is_not_taken_for_the_dial():
    bench = Bench("magpro", 80).ready_at(50)
    bench.driver.want(60)
    bench.until(lambda: bytes([0xFE, 2, 1, 60]) in bench.cable.written)
    bench.allowed = False
    bench.run(1)
    assert not bench.fault and bench.device.panel() == (False, 60, ())


def test_a_new_setting_does_not_hide_a_turn_of_a_magstims_dial():
    bench = Bench("200").ready_at(50)
    bench.run(0.1)
    bench.device.dial(70, bench.now_s)
    bench.driver.want(44)
    bench.until(lambda: bench.fault, 0.3)


def test_falls_in_quick_succession_add_up():
    bench = Bench("200").ready_at(80)
    bench.driver.want(50)
    bench.run(0.5)
    assert bench.ready_at(20).trigger() == 20


@pytest.mark.parametrize("loss", ["enabled", "remote"])
def test_a_magstim_out_of_control_is_not_ready_while_the_cause_is_sought(loss):
    bench = Bench("200").ready_at(50)
    # At each step, as the keep-alive would take control again.
    bench.until(lambda: setattr(bench.device, loss, False) or not bench.is_ready(), 0.3)
    assert "not enabled" in bench.driver.reading().waiting_for
    bench.until(lambda: bench.fault, 0.2)


def test_settling_is_the_sites_to_set():
    bench = Bench("magpro", settle_s=2).ready_at(50)
    bench.driver.want(51)
    assert 2 < bench.until(bench.is_ready) < 2.4


def test_every_pulse_of_a_magpro_is_noticed_even_just_before_a_fault():
    bench = Bench("magpro").ready_at(50)
    bench.trigger()
    bench.run(0.1)
    bench.device.inject("stray", bench.now_s)
    bench.device.inject("stop", bench.now_s)
    bench.until(lambda: bench.fault)
    assert [notice[1:3] for notice in bench.notices] == [(50, 75.0)] * 2


def test_a_pulse_just_before_a_report_of_the_dial_has_no_known_intensity():
    bench = Bench("magpro").ready_at(50)
    bench.device.intensity_pct = 90
    bench.trigger()
    bench.run(0.02)
    bench.device.dial(90, bench.now_s)
    bench.until(lambda: bench.fault)
    assert [notice[1:3] for notice in bench.notices] == [(None, 135.0)]


@each_make
def test_a_crash_in_the_thread_disables_it_even_if_the_alarm_crashes_too(model):
    class Crash:
        def __bool__(self):
            raise RuntimeError("a bug")

    bench = Bench(model).ready_at(50)
    bench.allowed, bench.alarms = Crash(), None
    bench.run(0.1)
    assert "a bug" in bench.fault and not bench.device.enabled


ACTIONS = st.one_of(
    st.tuples(st.just("want"), st.none() | st.integers(1, CAP_PCT)),
    st.tuples(st.just("want"), st.sampled_from([40, 41])),
    st.tuples(st.just("allow"), st.booleans()),
    st.tuples(st.just("run"), st.sampled_from([0.01, 0.03, 0.1, 0.3, 1, 3, 6])),
    st.tuples(st.just("run"), st.just(5)),
    st.tuples(st.just("stall"), st.floats(0, 3)),
    st.tuples(st.just("lose"), st.integers(1, 3)),
    st.tuples(st.just("inject"), st.sampled_from(sorted(set(FAULTS) - {"dial", "stray"}))),
)


@settings(max_examples=150, deadline=None)
@given(st.sampled_from(list(MODELS)), st.integers(0, 450), st.lists(ACTIONS, max_size=25))
def test_no_history_makes_it_ready_at_a_wrong_intensity_or_fires(model, reply_ms, actions):
    bench, wanted_pct, to_lose = Bench(model, reply_ms), 40, 0
    receive = bench.device.receive

    def receive_or_lose(frame, now_s):
        nonlocal to_lose
        to_lose -= 1
        receive(frame if to_lose < 0 else b"", now_s)

    bench.device.receive = receive_or_lose
    bench.driver.want(wanted_pct)
    for action, value in [("run", 8), *actions, ("run", 5)]:
        if action == "want":
            bench.driver.want(wanted_pct := value)
        elif action == "allow":
            bench.allowed = value
        elif action == "stall":
            bench.now_s += value
        elif action == "lose":
            to_lose = value
        elif action == "inject":
            bench.device.inject(value, bench.now_s)
        for _ in range(round(100 * value) if action == "run" else 1):
            if bench.is_ready():
                assert bench.allowed and bench.trigger() in (wanted_pct, 0)
            bench.step()
            assert not bench.device.enabled or bench.device.intensity_pct <= CAP_PCT
    if not bench.device.faults and (bench.fault or not bench.allowed or wanted_pct is None):
        assert not bench.device.enabled
    assert not bench.device.misuse
