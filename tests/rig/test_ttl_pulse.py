import numpy as np
import pytest
from scipy import signal

from eegtrigd.rig.rig_pulser import find_pulse

TIMES_S = np.arange(-50, 300) / 1000


def line(start_s, width_s=0.005, times_s=TIMES_S):
    return 1000.0 * ((times_s >= start_s) & (times_s < start_s + width_s))


def noise(seed=0):
    return 5 * np.random.default_rng(seed).standard_normal(len(TIMES_S))


@pytest.mark.parametrize("sign", [1, -1])
def test_edges_between_samples_are_found_without_bias(sign):
    starts_s = 0.02 + np.linspace(0, 0.001, 20, endpoint=False) + 0.000025
    pulses = [find_pulse(TIMES_S, 9e4 + sign * line(start_s) + noise()) for start_s in starts_s]
    errors_s = [pulse.start_s for pulse in pulses] - starts_s
    assert abs(errors_s.mean()) < 0.00005
    assert abs(errors_s).max() < 0.00055
    assert [pulse.width_s for pulse in pulses] == pytest.approx([0.005] * 20, abs=0.0001)


def test_an_amplifiers_filter_adds_its_group_delay():
    fine_s = np.arange(-1000, 6000) / 20_000
    taps = signal.firwin(401, 250, fs=20_000, window="blackman")  # delays by 10 ms
    trace_uv = signal.lfilter(taps, 1, line(0.0203, times_s=fine_s))[::20]
    assert find_pulse(TIMES_S, trace_uv).start_s == pytest.approx(0.0303, abs=0.0002)


@pytest.mark.parametrize(
    "trace_uv",
    [
        noise(),
        0 * TIMES_S,
        50 * np.sin(2 * np.pi * 10 * TIMES_S),
        1e4 * TIMES_S,
        line(-1, 1.01),
        line(0.25, 1),
        np.where(TIMES_S == 0, np.nan, line(0.02)),
    ],
    ids=["noise", "flat", "rhythm", "counter", "began earlier", "never ends", "NaN"],
)
def test_nothing_else_is_taken_for_a_pulse(trace_uv):
    assert find_pulse(TIMES_S, trace_uv) is None


def test_a_pulse_at_an_untrusted_time_is_left_out():
    assert find_pulse(np.where(TIMES_S > 0.01, np.nan, TIMES_S), line(0.02)) is None
