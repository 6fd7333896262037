"""One measure of the band's share, which transients do not move."""

import numpy as np
import pytest
from scipy import signal

from eegtrigd.phase.spectrum import measure_spectrum

TIMES_S = np.arange(15_000) / 250
NOISE_UV = signal.lfilter([2], [1, -0.9], np.random.default_rng(0).normal(size=TIMES_S.size))
RHYTHM_UV = 5 * np.cos(2 * np.pi * 10 * TIMES_S)
TRANSIENTS_UV = {
    "settling": 30_000 * np.exp(-TIMES_S / 0.16),
    "slow settling": 5_000 * np.exp(-TIMES_S / 10),
    "drift": 100 * TIMES_S,
    "pop": 150 * (TIMES_S > 20) * np.exp(-np.abs(TIMES_S - 20) / 0.3),
    "blinks": sum(120 * np.exp(-(((TIMES_S - at_s) / 0.1) ** 2)) for at_s in (5, 21, 33, 48)),
}


@pytest.mark.parametrize("transient", TRANSIENTS_UV)
def test_a_transient_leaves_the_share_as_it_was(transient):
    calm, disturbed = (
        measure_spectrum(NOISE_UV + RHYTHM_UV + added_uv, 250, (8, 13))
        for added_uv in (0, TRANSIENTS_UV[transient])
    )
    assert disturbed.band_share == pytest.approx(calm.band_share, rel=0.06)
    assert calm.windows == 59


def test_bursts_of_the_rhythm_are_no_transients():
    bursts_uv = 5 * RHYTHM_UV * np.sin(np.pi * TIMES_S / 10) ** 16
    assert measure_spectrum(NOISE_UV + bursts_uv, 250, (8, 13)).windows == 59
