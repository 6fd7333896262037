"""Do the report's tests reject 5 % of null studies, and do its intervals hold the truth?

python -m eegtrigd.benchmarks.report_statistics
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from eegtrigd.benchmarks.simulated_session import simulate_session
from eegtrigd.config.loading import parse_config
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.findings import Findings
from eegtrigd.report.statistics.contrasts import as_family, between_trials, within_participants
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

Outcomes = Iterator[tuple[str, bool]]
Random = np.random.Generator
_TARGETS = {"trough": 180, "peak": 0, "random": "random"}
_DEPTH = 0.25
_PHASE_ERROR_RAD = 0.5


def drawn_session(random: Random, trials: int = 30, permutations: int = 199) -> Outcomes:
    """Three conditions, with skewed noise and phases that are known only roughly."""
    seen_rad = np.r_[np.full(trials, np.pi), np.zeros(trials), random.uniform(0, 7, trials)]
    seen_rad += random.normal(0, 0.3, seen_rad.size)
    true_rad = seen_rad + random.normal(0, _PHASE_ERROR_RAD, seen_rad.size)
    noise = 0.5 * (4 - random.gamma(4, size=seen_rad.size)) / 2
    reliability, best_deg = np.exp(-(_PHASE_ERROR_RAD**2) / 2), random.uniform(0, 360)

    logs = dict(zip(_TARGETS, noise.reshape(3, -1), strict=True))
    family = as_family([between_trials(a, b, logs[a], logs[b]) for a, b in combinations(logs, 2)])
    yield "null: trough against peak rejects", family[0].p < 0.05
    yield "null: any adjusted pair rejects", any(one.adjusted_p < 0.05 for one in family)
    fit = measure_modulation(seen_rad, noise, permutations)
    assert fit
    yield "null: the cosine rejects", fit.p <= 0.05
    yield "null: mutual information rejects", fit.mutual_information_p <= 0.05

    contrast = between_trials("", "", 0.3 + 1.4 * logs["trough"], logs["peak"])
    assert contrast
    yield "holds the ratio", _holds(contrast.ratio_interval, np.exp(0.3))
    size = 0.3 / (0.5 * np.sqrt((1.4**2 + 1) / 2))
    yield "holds the effect size", _holds(contrast.effect_size_interval, size)
    log_meps = noise + _DEPTH * np.cos(true_rad - np.radians(best_deg))
    fit = measure_modulation(seen_rad, log_meps, permutations, phase_reliability=reliability)
    yield from _cosine_holds(fit, _DEPTH, best_deg)


def drawn_study(random: Random, participants: int = 12) -> Outcomes:
    """People differ in their effect, and most along the axis of trough and peak."""
    log_ratios = random.normal(0, 0.3, participants)
    cosines = random.normal(0, 0.2, participants) + 1j * random.normal(0, 0.1, participants)
    null, real = (within_participants("", "", log_ratios + shift) for shift in (0, 0.2))
    flat = group_modulation(cosines)
    assert null and real and flat
    yield "null: trough against peak rejects", null.p < 0.05
    yield "null: the cosine rejects", flat.p < 0.05
    yield "holds the ratio", _holds(real.ratio_interval, np.exp(0.2))
    yield "holds the effect size", _holds(real.effect_size_interval, 0.2 / 0.3)
    best_deg = random.uniform(0, 360)
    fit = group_modulation(cosines + _DEPTH * np.exp(1j * np.radians(best_deg)))
    yield from _cosine_holds(fit, _DEPTH, best_deg)


def drawn_curve(random: Random, repeats: int = 10) -> Outcomes:
    """The scatter is largest on the rise."""
    given_pct = np.repeat(np.arange(40.0, 86, 5), repeats)
    midpoint_pct = random.uniform(55, 65)
    risen = 1 / (1 + np.exp((midpoint_pct - given_pct) / 4))
    noise = (0.25 + 2.5 * risen * (1 - risen)) * random.standard_normal(risen.size)
    fit = fit_sigmoid(given_pct, np.log(15) + np.log(3000 / 15) * risen + noise)
    assert fit
    yield "holds the midpoint", _holds(fit.midpoint_interval_pct_mso, midpoint_pct)
    yield "holds the width", _holds(fit.width_interval_pct_mso, 4)
    yield "holds the plateau", _holds(fit.plateau_interval_uv, 3000)


def whole_session(random: Random, trials: int = 30) -> Outcomes:
    """The engine, the simulated person and the report. Half of 16 muscles have no effect."""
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
    head = Generator(Simulation(500, cap_labels(5), muscles=muscles, seed=config.seed or 0))
    with tempfile.TemporaryDirectory() as folder:
        simulate_session(Path(folder), config, head, 20 * trials)
        findings = Findings(open_folder(Path(folder)))
    true_rad = np.radians([stimulus.true_phase_deg for stimulus in head.stimuli])
    for planted, found in zip(muscles, findings.muscles, strict=True):
        (effects,) = found.effects.values()
        (contrast,) = (c for c in effects.contrasts if (c.first, c.second) == ("trough", "peak"))
        assert effects.modulation
        if not planted.depth:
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
        gains = planted.depth * np.cos(true_rad - np.radians(planted.best_phase_deg))
        trough, peak = (gains[findings.conditions[name]].mean() for name in ("trough", "peak"))
        yield "holds the ratio", _holds(contrast.ratio_interval, np.exp(trough - peak))
        yield from _cosine_holds(effects.modulation, planted.depth, planted.best_phase_deg)


def _holds(limits: Interval, truth: float) -> bool:
    return bool(limits[0] <= truth <= limits[1])


def _cosine_holds(
    fit: Modulation | GroupModulation | None, depth: float, best_deg: float
) -> Outcomes:
    assert fit
    yield "holds the depth", _holds(fit.depth_interval, depth)
    if limits := fit.best_phase_interval_deg:  # else it says "any phase", which cannot be wrong
        is_inside = (best_deg - limits[0]) % 360 <= (limits[1] - limits[0]) % 360
        yield "holds the best phase, where it gives one", is_inside


def tally(studies: Iterator[Outcomes]) -> dict[str, list[bool]]:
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
        (drawn_study, studies),
        (drawn_curve, studies // 4),
        (whole_session, sessions),
    ):
        print(kind.__name__.replace("_", " "))
        for name, outcomes in tally(kind(random) for _ in range(count)).items():
            print(f"  {name:42} {100 * np.mean(outcomes):5.1f} % of {len(outcomes)}", flush=True)


if __name__ == "__main__":
    typer.run(benchmark)
