"""Repeats Table 1 of Guggenberger et al.: python -m eegtrigd.benchmarks.guggenberger

The paper's figure is timing precision: the spread of the causal estimate itself at the pulses. It
is not error against the true phase, which the last column shows. This runs on virtual time, so the
host's own jitter is left out.
"""

import numpy as np
import typer

from eegtrigd.config.loading import parse_config
from eegtrigd.engine.rhythm.trace import trace
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.phase.circular import ErrorSummary, summarise
from eegtrigd.replay.player import pulses_for
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Oscillation, Simulation

_RATE_HZ = 1000
_PUBLISHED_SD_DEG = (0.39, 1.67, 1.38, 1.68, 2.00, 2.46, 2.90, 3.37, 3.56, 4.30)  # 4 to 40 Hz


def precision(frequency_hz: int, seconds: float) -> tuple[ErrorSummary, ErrorSummary, ErrorSummary]:
    """Return the timing precision of the paper's rule and of the scheduler, and the true error."""
    config = parse_config(
        {
            "montage": "c3-hjorth",
            "band_hz": [frequency_hz - 1, frequency_hz + 1],
            "estimator": "goertzel",
            "target_phase_deg": 0,
            "refractory_s": [3.5, 4.5],
        }
    )
    weights = config.montage.fixed_weights()
    rhythms = (Oscillation(frequency_hz=frequency_hz),)
    generator = Generator(Simulation(rate_hz=_RATE_HZ, electrodes=tuple(weights), rhythms=rhythms))
    data_uv = generator.read(round(seconds * _RATE_HZ))
    onsets_s = pulses_for(config, data_uv, generator.labels, _RATE_HZ).landed_s

    traced = trace(config, config, uncalibrated_fit(config), data_uv, generator.labels, _RATE_HZ)
    causal_rad = np.unwrap(np.angle(traced.forecasts_uv[:, 0]))
    scheduled_rad = np.interp(onsets_s * _RATE_HZ, np.arange(causal_rad.size), causal_rad)
    # The paper fires at the first sample whose estimate has passed the target.
    passed = np.flatnonzero((np.diff(causal_rad // (2 * np.pi)) > 0) & traced.settled[:-1]) + 1
    true_rad = np.radians(generator.true_phase_deg(onsets_s))
    return summarise(causal_rad[passed]), summarise(scheduled_rad), summarise(true_rad)


def benchmark(seconds: float = 260) -> None:
    print("Delay / circular SD, in degrees")
    columns = ("paper's SD", "paper's rule", "scheduler", "true phase")
    print("Hz" + "".join(f"{column:>16}" for column in columns))
    for frequency_hz, published_deg in zip(range(4, 41, 4), _PUBLISHED_SD_DEG, strict=True):
        summaries = precision(frequency_hz, seconds)
        cells = [f"{summary.bias_deg:+.2f} / {summary.sd_deg:.2f}" for summary in summaries]
        print(f"{frequency_hz:2}{published_deg:16.2f}" + "".join(f"{cell:>16}" for cell in cells))


if __name__ == "__main__":
    typer.run(benchmark)
