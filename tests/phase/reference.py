from eegtrigd.phase.true_phase import analytic_signal, phase_at


def true_phase_at(trace_uv, rate_hz, band_hz, times_s):
    """Return the true phase by its definition, from the whole trace."""
    return phase_at(analytic_signal(trace_uv, rate_hz, band_hz), rate_hz, times_s)
