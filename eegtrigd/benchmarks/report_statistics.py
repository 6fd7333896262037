"""Checks that the report's tests reject 5 % of null studies and its intervals cover the truth.

python -m eegtrigd.benchmarks.report_statistics

The names of the functions that simulate a study are printed as headings.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from scipy import signal

from eegtrigd.benchmarks.simulated_session import simulate_session
from eegtrigd.config.loading import parse_config
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.findings import Findings
from eegtrigd.report.statistics.contrasts import (
    as_family,
    between_blocks,
    between_trials,
    within_participants,
)
from eegtrigd.report.statistics.input_output import fit_sigmoid
from eegtrigd.report.statistics.means import Interval
from eegtrigd.report.statistics.modulation import (
    GroupModulation,
    Modulation,
    group_modulation,
    measure_modulation,
)
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation

# The checks of one simulated study: for each, its label and whether it came true.
Outcomes = Iterator[tuple[str, bool]]
Random = np.random.Generator
_TARGETS = {"trough": 180, "peak": 0, "random": "random"}
_DEPTH = 0.25  # of the cosine by which the phase modulates the log MEP
_PHASE_ERROR_RAD = 0.5  # the SD of the true phase about the measured phase


def drawn_session(random: Random, trials: int = 30, permutations: int = 199) -> Outcomes:
    """Draw and check a session of three conditions, with skewed noise and inexact phases."""
    measured_rad = np.r_[np.full(trials, np.pi), np.zeros(trials), random.uniform(0, 7, trials)]
    measured_rad += random.normal(0, 0.3, measured_rad.size)
    true_rad = measured_rad + random.normal(0, _PHASE_ERROR_RAD, measured_rad.size)
    noise = 0.5 * (4 - random.gamma(4, size=measured_rad.size)) / 2
    reliability = np.exp(-(_PHASE_ERROR_RAD**2) / 2)
    best_deg = random.uniform(0, 360)

    logs = dict(zip(_TARGETS, noise.reshape(3, -1), strict=True))
    family = as_family([between_trials(a, b, logs[a], logs[b]) for a, b in combinations(logs, 2)])
    yield "null: trough against peak rejects", family[0].p < 0.05
    yield "null: any adjusted pair rejects", any(pair.adjusted_p < 0.05 for pair in family)
    fit = measure_modulation(measured_rad, noise, permutations)
    assert fit
    yield "null: the cosine rejects", fit.p <= 0.05
    yield "null: mutual information rejects", fit.mutual_information_p <= 0.05

    contrast = between_trials("", "", 0.3 + 1.4 * logs["trough"], logs["peak"])
    assert contrast
    yield "holds the ratio", _covers(contrast.ratio_interval, np.exp(0.3))
    size = 0.3 / (0.5 * np.sqrt((1.4**2 + 1) / 2))
    yield "holds the effect size", _covers(contrast.effect_size_interval, size)
    log_meps = noise + _DEPTH * np.cos(true_rad - np.radians(best_deg))
    fit = measure_modulation(measured_rad, log_meps, permutations, phase_reliability=reliability)
    yield from _cosine_coverage(fit, _DEPTH, best_deg)


def drawn_blocks(random: Random, trials: int = 40) -> Outcomes:
    """Draw and check a baseline and a later block, also with MEPs that resemble the last one."""
    for correlation in (0, 0.3):
        innovations = 0.5 * (4 - random.gamma(4, size=(2, 20 + trials))) / 2
        earlier, later = signal.lfilter([1], [1, -correlation], innovations)[:, -trials:]
        null, real = (between_blocks("", "", later + shift, earlier) for shift in (0, 0.3))
        assert null and real
        yield f"null: it rejects, correlation {correlation}", null.p < 0.05
        yield (
            f"holds the ratio, correlation {correlation}",
            _covers(real.ratio_interval, np.exp(0.3)),
        )


def drawn_study(random: Random, participants: int = 12) -> Outcomes:
    """Draw and check a group whose effects differ, most along the axis of trough and peak."""
    log_ratios = random.normal(0, 0.3, participants)
    cosines = random.normal(0, 0.2, participants) + 1j * random.normal(0, 0.1, participants)
    null, real = (within_participants("", "", log_ratios + shift) for shift in (0, 0.2))
    flat = group_modulation(cosines)
    assert null and real and flat
    yield "null: trough against peak rejects", null.p < 0.05
    yield "null: the cosine rejects", flat.p < 0.05
    yield "holds the ratio", _covers(real.ratio_interval, np.exp(0.2))
    yield "holds the effect size", _covers(real.effect_size_interval, 0.2 / 0.3)
    best_deg = random.uniform(0, 360)
    fit = group_modulation(cosines + _DEPTH * np.exp(1j * np.radians(best_deg)))
    yield from _cosine_coverage(fit, _DEPTH, best_deg)


def drawn_curve(random: Random, repeats: int = 10) -> Outcomes:
    """Draw and check an input-output curve, whose scatter is largest on the rise."""
    given_pct = np.repeat(np.arange(40.0, 86, 5), repeats)
    midpoint_pct = random.uniform(55, 65)
    risen = 1 / (1 + np.exp((midpoint_pct - given_pct) / 4))
    noise = (0.25 + 2.5 * risen * (1 - risen)) * random.standard_normal(risen.size)
    fit = fit_sigmoid(given_pct, np.log(15) + np.log(3000 / 15) * risen + noise)
    assert fit
    yield "holds the midpoint", _covers(fit.midpoint_interval_pct_mso, midpoint_pct)
    yield "holds the width", _covers(fit.width_interval_pct_mso, 4)
    yield "holds the plateau", _covers(fit.plateau_interval_uv, 3000)


def whole_session(random: Random, trials: int = 30) -> Outcomes:
    """Run the engine on a simulated person, and check the report's findings.

    In half of the 16 muscles, the phase has no effect.
    """
    muscles = tuple(
        SimulatedMuscle(
            f"M{index}", depth=_DEPTH * (index % 2), best_phase_deg=random.uniform(0, 360)
        )
        for index in range(16)
    )
    config = parse_config(
        {
            "montage": "c3-hjorth",
            "band_hz": [8, 13],
            "refractory_s": 1.5,
            "box": {"kind": "serial", "port": "simulated"},
            "emg": {"channels": [muscle.name for muscle in muscles]},
            "conditions": [
                {"name": name, "target_phase_deg": target, "trials": trials}
                for name, target in _TARGETS.items()
            ],
            "seed": int(random.integers(2**31)),
        }
    )
    person = Generator(Simulation(500, cap_labels(5), muscles=muscles, seed=config.seed or 0))
    with tempfile.TemporaryDirectory() as folder:
        simulate_session(Path(folder), config, person, 20 * trials)
        findings = Findings(open_folder(Path(folder)))
    true_rad = np.radians([stimulus.true_phase_deg for stimulus in person.stimuli])
    for true_muscle, found_muscle in zip(muscles, findings.muscles, strict=True):
        (effects,) = found_muscle.effects.values()
        (contrast,) = (c for c in effects.contrasts if (c.first, c.second) == ("trough", "peak"))
        assert effects.modulation
        if not true_muscle.depth:
            yield "null: trough against peak rejects", contrast.p < 0.05
            yield (
                "null: any adjusted pair rejects",
                any(c.adjusted_p < 0.05 for c in effects.contrasts),
            )
            yield "null: the cosine rejects", effects.modulation.p <= 0.05
            yield (
                "null: mutual information rejects",
                effects.modulation.mutual_information_p <= 0.05,
            )
            continue
        gains = true_muscle.depth * np.cos(true_rad - np.radians(true_muscle.best_phase_deg))
        trough, peak = (
            gains[findings.counted_by_condition[name]].mean() for name in ("trough", "peak")
        )
        yield "holds the ratio", _covers(contrast.ratio_interval, np.exp(trough - peak))
        yield from _cosine_coverage(
            effects.modulation, true_muscle.depth, true_muscle.best_phase_deg
        )


def _covers(limits: Interval, truth: float) -> bool:
    return bool(limits[0] <= truth <= limits[1])


def _cosine_coverage(
    fit: Modulation | GroupModulation | None, depth: float, best_deg: float
) -> Outcomes:
    """Yield whether the intervals of a fitted cosine cover its true depth and best phase."""
    assert fit
    yield "holds the depth", _covers(fit.depth_interval, depth)
    # Without an interval the report says "any phase", which cannot be wrong.
    if limits := fit.best_phase_interval_deg:
        is_inside = (best_deg - limits[0]) % 360 <= (limits[1] - limits[0]) % 360
        yield "holds the best phase, where it gives one", is_inside


def tally(studies: Iterator[Outcomes]) -> dict[str, list[bool]]:
    """Return the outcomes of all the studies, by label."""
    outcomes = defaultdict(list)
    for study in studies:
        for name, outcome in study:
            outcomes[name].append(outcome)
    return outcomes


def benchmark(
    studies: Annotated[int, typer.Option(help="Of each kind that is drawn as numbers.")] = 2000,
    sessions: Annotated[int, typer.Option(help="Simulated whole, a few seconds each.")] = 60,
    seed: int = 0,
) -> None:
    random = np.random.default_rng(seed)
    for kind, count in (
        (drawn_session, studies),
        (drawn_blocks, studies),
        (drawn_study, studies),
        (drawn_curve, studies // 4),
        (whole_session, sessions),
    ):
        print(kind.__name__.replace("_", " "))
        for name, outcomes in tally(kind(random) for _ in range(count)).items():
            print(f"  {name:42} {100 * np.mean(outcomes):5.1f} % of {len(outcomes)}", flush=True)


if __name__ == "__main__":
    typer.run(benchmark)
