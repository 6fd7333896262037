"""Scores the threshold hunt: python -m eegtrigd.benchmarks.threshold

The people are drawn from Goetz's statistical MEP model, so their true thresholds are known.
"""

import math
from typing import NamedTuple

import numpy as np
import typer

from eegtrigd.config.loading import parse_config
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.stop_rules import StopRules
from eegtrigd.session.stored_progress import FoundThreshold
from eegtrigd.session.trial import Outcome
from eegtrigd.session.trial_plan import StudyPlan
from eegtrigd.simulator.responses import Excitability

_CAP_PCT = 100
_LOWEST_START_PCT = 20
_MOST_STOPS = 20  # a hunt is given up after so many
_SESSION = {
    "montage": "c3-hjorth",
    "band_hz": [8, 13],
    "refractory_s": 5,
    "stimulator": {"kind": "manual"},
    "emg": {"channels": ["APB"]},
    "safety": {"max_intensity_pct_mso": _CAP_PCT},
}


class Scenario(NamedTuple):
    """Describes one row of the table: the MEP criterion, and the intensity to start from."""

    name: str
    criterion_uv: float
    start_pct: int | None  # None: where the person gives 0.5 mV, as after finding the hot spot


SCENARIOS = (
    Scenario("50 µV, from the hot spot's intensity", 50, None),
    Scenario("50 µV, from 20 %", 50, _LOWEST_START_PCT),
    Scenario("50 µV, from 100 %", 50, _CAP_PCT),
    Scenario("200 µV, from the hot spot's intensity", 200, None),
    Scenario("1 mV, from the hot spot's intensity", 1000, None),
)


class Score(NamedTuple):
    """Sums up the hunts of one scenario, over the people whose threshold is within the cap."""

    people: int
    found_share: float
    median_error_pct: float  # of the true threshold; finding none counts as an infinite error
    error_95th_pct: float
    covered_share: float  # the interval holds the truth
    median_width_pct: float
    stopped_or_refused_share: float
    doubted_share: float  # found, with a warning


def run_hunt(
    person: Excitability, scenario: Scenario, pulses: int, random: np.random.Generator
) -> tuple[FoundThreshold, int]:
    """Return what a hunt finds, and how often it was stopped. It is armed again after a stop."""
    start_pct = scenario.start_pct or round(min(person.threshold_pct(500), _CAP_PCT))
    keys = {"start_pct_mso": start_pct, "pulses": pulses, "criterion_uv": scenario.criterion_uv}
    config = parse_config(_SESSION | {"blocks": [{"name": "hunt", "threshold": keys}]})
    study = Study(StudyPlan(config, None, 0))
    rules = StopRules(_CAP_PCT)
    stops = 0
    while (hunt := study.runner) and hunt.trials_left and stops < _MOST_STOPS:
        trial = study.trial(hunt.upcoming(1)[0], None, with_intensity=True)
        if rules.allows(hunt, trial.intensity_pct):
            size_uv = float(person.measured_uv(trial.intensity_pct or 0, random))
            outcome = Outcome(delivered=1, mep_uv=size_uv, noise_uv=person.noise_uv)
            hunt.judge(trial, outcome)
            rules.note(hunt, trial, outcome)
        if rules.reason:
            stops += 1
        rules.reset()
    found = study.end(0.0).threshold
    assert found
    return found, stops


def score(people: list[Excitability], scenario: Scenario, pulses: int, seed: int = 0) -> Score:
    """Hunt each person's threshold once, and compare the results with the true thresholds."""
    random = np.random.default_rng(seed)
    rows = []
    for person in people:
        if (true_pct := person.threshold_pct(scenario.criterion_uv)) > _CAP_PCT:
            continue
        found, stops = run_hunt(person, scenario, pulses, random)
        low_pct, high_pct = found.interval_pct_mso or (0, 0)
        error = abs((found.pct_mso or math.inf) / true_pct - 1)
        width = (high_pct - low_pct) / true_pct
        is_covered = low_pct <= true_pct <= high_pct
        is_stopped_or_refused = stops > 0 or not found.pct_mso
        is_doubted = bool(found.pct_mso and found.doubt)
        rows.append((100 * error, is_covered, 100 * width, is_stopped_or_refused, is_doubted))
    errors_pct, covered, widths_pct, stopped_or_refused, doubted = np.transpose(rows)
    is_found = np.isfinite(errors_pct)
    median_pct, worst_pct = np.percentile(errors_pct, [50, 95], method="higher")
    return Score(
        len(rows),
        is_found.mean(),
        median_pct,
        worst_pct,
        covered.mean(),
        np.median(widths_pct[is_found]),
        stopped_or_refused.mean(),
        doubted.mean(),
    )


def benchmark(people: int = 1000, pulses: int = 30, seed: int = 0) -> None:
    """Print a table, with errors and widths in % of the true threshold."""
    random = np.random.default_rng([seed, 1])
    population = [Excitability.draw(random) for _ in range(people)]
    print(
        "| Criterion and start | People | Found | Median error | 95th centile | Held | Width "
        "| Stopped or refused | In doubt |"
    )
    print("|---" * 9 + "|")
    for scenario in SCENARIOS:
        result = score(population, scenario, pulses, seed)
        print(
            f"| {scenario.name} | {result.people} | {100 * result.found_share:.1f} % "
            f"| {result.median_error_pct:.2f} % | {result.error_95th_pct:.2f} % "
            f"| {100 * result.covered_share:.1f} % | {result.median_width_pct:.1f} % "
            f"| {100 * result.stopped_or_refused_share:.1f} % "
            f"| {100 * result.doubted_share:.1f} % |",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(benchmark)
