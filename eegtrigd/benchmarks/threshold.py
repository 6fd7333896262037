"""How well threshold hunting finds the thresholds of people drawn from Goetz's model."""

import math
from typing import NamedTuple

import numpy as np
import typer

from eegtrigd.config.loading import parse_config
from eegtrigd.session.block_sequence import Study
from eegtrigd.session.stop_rules import StopRules
from eegtrigd.session.stored_progress import FoundThreshold
from eegtrigd.session.trial import Outcome
from eegtrigd.session.trial_plan import StudyPlan
from eegtrigd.simulator.responses import Excitability

_CAP_PCT = 100
_LOWEST_START_PCT = 20
_MOST_STOPS = 20
_SESSION = {
    "montage": "c3-hjorth",
    "band_hz": [8, 13],
    "refractory_s": 5,
    "stimulator": {"kind": "manual"},
    "emg": {"channels": ["APB"]},
    "safety": {"max_intensity_pct_mso": _CAP_PCT},
}


class Scenario(NamedTuple):
    name: str
    criterion_uv: float
    start_pct: int | None  # None: where the person gives 0.5 mV, as after finding the hot spot


CASES = (
    Scenario("50 µV, from the hot spot's intensity", 50, None),
    Scenario("50 µV, from 20 %", 50, _LOWEST_START_PCT),
    Scenario("50 µV, from 100 %", 50, _CAP_PCT),
    Scenario("200 µV, from the hot spot's intensity", 200, None),
    Scenario("1 mV, from the hot spot's intensity", 1000, None),
)


class Score(NamedTuple):
    """Of the people whose threshold is within the stimulator's reach."""

    people: int
    found_share: float
    median_error_pct: float  # of the true threshold; finding none counts as an infinite error
    error_95th_pct: float
    covered_share: float  # the interval holds the truth
    median_width_pct: float
    stopped_or_refused_share: float
    doubted_share: float  # found, with a warning


def hunted(
    person: Excitability, case: Scenario, pulses: int, random: np.random.Generator
) -> tuple[FoundThreshold, int]:
    """Return what a hunt finds, and how often it was stopped. It is armed again each time."""
    start_pct = case.start_pct or round(min(person.threshold_pct(500), _CAP_PCT))
    keys = {"start_pct_mso": start_pct, "pulses": pulses, "criterion_uv": case.criterion_uv}
    config = parse_config(_SESSION | {"blocks": [{"name": "hunt", "threshold": keys}]})
    study, rules, stops = Study(StudyPlan(config, None, 0)), StopRules(_CAP_PCT), 0
    while (hunt := study.runner) and hunt.trials_left and stops < _MOST_STOPS:
        trial = study.trial(hunt.upcoming(1)[0], None, with_intensity=True)
        if rules.allows(hunt, trial.intensity_pct):
            size_uv = float(person.measured_uv(trial.intensity_pct or 0, random))
            outcome = Outcome(delivered=1, mep_uv=size_uv, noise_uv=person.noise_uv)
            hunt.judge(trial, outcome)
            rules.note(hunt, trial, outcome)
        stops += bool(rules.reason)
        rules.go_on()
    found = study.end(0.0).threshold
    assert found
    return found, stops


def score(people: list[Excitability], case: Scenario, pulses: int, seed: int = 0) -> Score:
    random = np.random.default_rng(seed)
    rows = []
    for person in people:
        if (true_pct := person.threshold_pct(case.criterion_uv)) > _CAP_PCT:
            continue
        found, stops = hunted(person, case, pulses, random)
        low_pct, high_pct = found.interval_pct_mso or (0, 0)
        error, width = (
            abs((found.pct_mso or math.inf) / true_pct - 1),
            (high_pct - low_pct) / true_pct,
        )
        troubles = (stops > 0 or not found.pct_mso, bool(found.pct_mso and found.doubt))
        rows.append((100 * error, low_pct <= true_pct <= high_pct, 100 * width, *troubles))
    errors_pct, covered, widths_pct, hindered, doubted = np.transpose(rows)
    is_found = np.isfinite(errors_pct)
    median_pct, worst_pct = np.percentile(errors_pct, [50, 95], method="higher")
    return Score(
        len(rows),
        is_found.mean(),
        median_pct,
        worst_pct,
        covered.mean(),
        np.median(widths_pct[is_found]),
        hindered.mean(),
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
    for case in CASES:
        it = score(population, case, pulses, seed)
        print(
            f"| {case.name} | {it.people} | {100 * it.found_share:.1f} % "
            f"| {it.median_error_pct:.2f} % | {it.error_95th_pct:.2f} % "
            f"| {100 * it.covered_share:.1f} % | {it.median_width_pct:.1f} % "
            f"| {100 * it.stopped_or_refused_share:.1f} % | {100 * it.doubted_share:.1f} % |",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(benchmark)
