"""The phantom experiment of Fedosov et al.: a known rhythm, and targets in 20-degree steps.

The rhythm and the trigger line pass through the same amplifier, so the rhythm's phase at each edge
is the phase at which the pulse left the box. The daemon's own estimate plays no part. There is no
calibration, so the rhythm must lie in the middle of the config's band.
"""

import numpy as np

from eegtrigd.phase.circular import summarise
from eegtrigd.phase.true_phase import analytic_signal, phase_at

MAX_BIAS_DEG = 5
MAX_SD_DEG = 9.7  # enough to tell four phase bins apart


def test_pulses_land_on_targets_all_around_the_cycle(phantom_run, rig_config, latency):
    targets_deg = [row.target_phase_deg for row in phantom_run.rows]
    assert sorted(targets_deg) == list(range(0, 360, 20))
    assert all(phantom_run.pulses), "Not every pulse showed on the line."
    timed = np.flatnonzero(np.isfinite(phantom_run.times_s))
    edges = np.interp(
        [pulse.start_s for pulse in phantom_run.pulses], phantom_run.times_s[timed], timed
    )
    rate_hz = latency.rate_hz
    analytic_uv = analytic_signal(phantom_run.signal_uv, rate_hz, rig_config.band_hz)
    true_rad = phase_at(analytic_uv, rate_hz, edges / rate_hz)
    errors = summarise(true_rad - np.radians(targets_deg))
    print(f"Phase error: bias {errors.bias_deg:.1f} degrees, circular SD {errors.sd_deg:.1f}")
    assert abs(errors.bias_deg) < MAX_BIAS_DEG
    assert errors.sd_deg < MAX_SD_DEG
