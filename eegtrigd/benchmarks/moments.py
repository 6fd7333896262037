"""Compares the policies for choosing the moment to fire, and the live accuracy with the truth.

    python -m eegtrigd.benchmarks.moments CONFIG RECORDING...

Each recording calibrates on its first `calibration.seconds`. The rest is replayed at four targets
for each policy. The config gives the montage, band, delay, refractory time and other gates.
"""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from eegtrigd.calibration import capture
from eegtrigd.calibration.clean_signal import CalibrationEeg
from eegtrigd.calibration.fitting import calibrate
from eegtrigd.calibration.model import Expectation, Model
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.loading import load_config
from eegtrigd.config.schema import Config
from eegtrigd.engine.control import Layout
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.phase.circular import summarise
from eegtrigd.phase.live_accuracy import LiveAccuracy, LiveSummary
from eegtrigd.phase.true_phase import analytic_signal, phase_at
from eegtrigd.replay.player import Player

_TARGETS_DEG = (0.0, 90.0, 180.0, 270.0)
_END_S = 3.0  # this much is left out at the end, where recordings often have padding
# With neither key set, the engine fires at the first target. Each policy sets its keys over these.
_FIRST_TARGET_KEYS = {"max_expected_error_deg": None, "best_moment_within_s": None}


class Run(NamedTuple):
    """Holds the result of one replay of a recording."""

    pulses: Any  # the engine's pulse records
    errors_rad: Floats  # the true phase minus the target, for each pulse
    live: LiveSummary | None  # the accuracy that the daemon would have shown


class PersonResult(NamedTuple):
    """Holds one person's replays under one policy, with a run for each target phase."""

    runs: list[Run]
    minutes: float  # of all the runs
    expected: Expectation  # what calibration predicted

    def errors_rad(self) -> Floats:
        return np.concatenate([run.errors_rad for run in self.runs])


def replay_with_live_accuracy(
    config: Config, model: Model, eeg: CalibrationEeg, armed_from_s: int
) -> Run:
    """Replay the EEG, and return the pulses, their true errors and the live accuracy.

    The live accuracy is fed once a second, as in the daemon. Pulses blank the signal as real pulses
    do.
    """
    rate_hz = eeg.rate_hz
    weights = model.fits[0].weights
    montage_uv = np.sum([eeg.column(name) * np.float64(weights[name]) for name in weights], axis=0)
    player = Player(config, [Layout(eeg.labels, rate_hz)], model.fits)
    pulse_reader, candidate_reader = player.pulse_reader(), player.candidate_reader()
    live = LiveAccuracy(rate_hz, config.band_hz, span_s=len(montage_uv) / rate_hz)
    player.start(0.0)
    pulse_batches = []
    for second in range(int(len(montage_uv) / rate_hz)):
        start, stop = round(second * rate_hz), round((second + 1) * rate_hz)
        if second >= armed_from_s:
            player.arm()
        player.play(eeg.data_uv[start:stop], np.arange(start, stop) / rate_hz)
        pulse_batches.append(pulse_reader.read().rows)
        candidates = candidate_reader.read().rows
        if second >= armed_from_s:
            live.feed(start, montage_uv[start:stop], candidates)
    pulses = np.concatenate(pulse_batches).view(np.recarray)
    pulses = pulses[(pulses.train_pulse == 0) & (pulses.landed_s < second)].view(np.recarray)
    true_rad = phase_at(
        analytic_signal(montage_uv, rate_hz, config.band_hz), rate_hz, pulses.landed_s
    )
    return Run(pulses, true_rad - np.radians(pulses.target_deg), live.summary())


def _measure(config: Config, path: Path) -> dict[str, PersonResult]:
    """Calibrate on one recording and replay it, and return the result for each policy."""
    seconds = config.calibration.seconds if config.calibration else None
    if not seconds or config.blocks or config.conditions or config.on_cue:
        raise ConfigError(
            "Give a config with calibration.seconds, and no blocks, conditions or cues."
        )
    eeg, events, _ = capture.from_file(config, path, np.inf, lambda _: None)
    split = round(seconds * eeg.rate_hz)
    # The replay itself leaves out the pulses of its last second.
    end = len(eeg.data_uv) - round((_END_S - 1) * eeg.rate_hz)
    if end - split < 10 * eeg.rate_hz:
        raise ConfigError(f"{path} has under 10 s left to score. Lower calibration.seconds.")
    config = config.model_copy(update={"target_phase_deg": "random"})
    model = calibrate(config, eeg.data_uv[:split], eeg.labels, eeg.rate_hz, events)
    whole = CalibrationEeg(eeg.data_uv[:end], eeg.labels, eeg.rate_hz)
    armed_from_s = int(np.ceil(seconds))
    minutes = len(_TARGETS_DEG) * (int(end / eeg.rate_hz) - 1 - armed_from_s) / 60
    results = {}
    for policy in model.ways:
        updates = [
            _FIRST_TARGET_KEYS | policy.keys | {"target_phase_deg": target_deg}
            for target_deg in _TARGETS_DEG
        ]
        configs = [config.model_copy(update=update) for update in updates]
        runs = [replay_with_live_accuracy(each, model, whole, armed_from_s) for each in configs]
        results[policy.describe()] = PersonResult(runs, minutes, policy.expected)
    return results


def _report(policy: str, people: list[PersonResult]) -> None:
    """Print the accuracy and the pulse rate of one policy, over all people."""
    runs = [run for person in people for run in person.runs]
    pooled = summarise(np.concatenate([run.errors_rad for run in runs]))
    print(policy)
    if not pooled.count:
        print("  no pulses")
        return
    summaries = [summarise(person.errors_rad()) for person in people]
    sds_deg = np.array([summary.sd_deg for summary in summaries])
    rates = [
        summary.count / person.minutes for summary, person in zip(summaries, people, strict=True)
    ]
    pulses = np.concatenate([run.pulses for run in runs])
    bar_deg = np.sqrt(np.mean(pulses["expected_error_deg"] ** 2))
    print(
        f"  circular SD {pooled.sd_deg:.1f} deg (median person {np.nanmedian(sds_deg):.1f}, worst "
        f"{np.nanmax(sds_deg):.1f}), bias {pooled.bias_deg:+.1f}, RMS error bar {bar_deg:.1f}\n"
        f"  {pooled.count} pulses, {np.mean(rates):.1f} a minute (fewest {min(rates):.1f}), "
        f"{np.mean(pulses['wait_s'] > 5):.1%} of waits over 5 s"
    )
    live_deg = [[run.live.sd_deg for run in person.runs if run.live] for person in people]
    _compare(
        "live SD", [np.sqrt(np.mean(np.square(sd))) if sd else None for sd in live_deg], sds_deg
    )
    _compare("SD that calibration expected", [person.expected.sd_deg for person in people], sds_deg)


def _compare(name: str, estimates_deg: list[Any], true_deg: Floats) -> None:
    """Print the ratio of an estimated SD to the true SD, pooled and by person."""
    estimated_deg = np.array(estimates_deg, float)
    known = np.isfinite(estimated_deg) & (true_deg > 0)
    if known.any():
        ratios = estimated_deg[known] / true_deg[known]
        pooled = np.linalg.norm(estimated_deg[known]) / np.linalg.norm(true_deg[known])
        print(
            f"  {name} over the true one: {pooled:.2f}; by person {ratios.min():.2f} to "
            f"{ratios.max():.2f}, {np.sum(abs(ratios - 1) <= 0.15)} of {ratios.size} within 15 %"
        )


def benchmark(
    config: Annotated[Path, typer.Argument(help="A session's YAML file.")],
    recordings: Annotated[list[Path], typer.Argument(help="One for each person.")],
) -> None:
    """Compare the ways of choosing the moment on recordings without real pulses."""
    try:
        settings = load_config(config)
        results = [_measure(settings, path) for path in recordings]
    except EegtrigdError as error:
        raise SystemExit(str(error)) from None
    for policy in results[0]:
        _report(policy, [result[policy] for result in results])


if __name__ == "__main__":
    typer.run(benchmark)
