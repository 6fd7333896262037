import pytest

from eegtrigd.benchmarks import fedosov, guggenberger
from eegtrigd.phase.circular import summarise


def test_fedosovs_error_falls_as_the_snr_rises():
    weak, strong = (
        summarise(fedosov.errors_rad({"name": "kalman-pink"}, *fedosov.simulate(snr, seed=0)))
        for snr in (0.3, 3)
    )
    assert strong.sd_deg < weak.sd_deg / 1.5 < 40


def test_firing_on_arrival_has_the_delay_and_spread_of_one_sample():
    on_arrival, scheduled, true_error = guggenberger.precision(40, seconds=100)
    sample_deg = 360 * 40 / 1000
    assert on_arrival.bias_deg == pytest.approx(sample_deg / 2, rel=0.05)
    assert on_arrival.sd_deg == pytest.approx(sample_deg / 12**0.5, rel=0.05)
    assert scheduled.sd_deg < on_arrival.sd_deg / 3 < true_error.sd_deg
