"""How well threshold hunting finds the thresholds of people drawn from Goetz's model."""

import math
from typing import NamedTuple

import numpy as np
import typer

from eegtrigd.session.threshold import Hunt
from eegtrigd.simulator.excitability import Excitability

_CAP_PCT = 100
_LOWEST_START_PCT = 20


class Case(NamedTuple):
    name: str
    criterion_uv: float
    start_pct: int | None  # None: where the person gives 0.5 mV, as after finding the hot spot


CASES = (
    Case("50 µV, from the hot spot's intensity", 50, None),
    Case("50 µV, from 20 %", 50, _LOWEST_START_PCT),
    Case("50 µV, from 100 %", 50, _CAP_PCT),
    Case("200 µV, from the hot spot's intensity", 200, None),
    Case("1 mV, from the hot spot's intensity", 1000, None),
)


class Score(NamedTuple):
    """Of the people whose threshold is within the stimulator's reach."""

    people: int
    found_share: float
    median_error_pct: float  # of the true threshold; finding none counts as an infinite error
    error_95th_pct: float
    covered_share: float  # the interval holds the truth
    median_width_pct: float


def score(people: list[Excitability], case: Case, pulses: int, seed: int = 0) -> Score:
    random = np.random.default_rng(seed)
    rows = []
    for person in people:
        if (true_pct := person.threshold_pct(case.criterion_uv)) > _CAP_PCT:
            continue
        hunt = Hunt(case.start_pct or round(min(person.threshold_pct(500), _CAP_PCT)))
        for _ in range(pulses):
            intensity_pct = hunt.next_pct(_CAP_PCT)
            size_uv = person.measured_uv(intensity_pct, random)
            hunt.add(intensity_pct, bool(size_uv >= case.criterion_uv))
        found_pct, (low_pct, high_pct) = hunt.result() or (math.inf, (0, 0))
        error, width = abs(found_pct / true_pct - 1), (high_pct - low_pct) / true_pct
        rows.append((100 * error, low_pct <= true_pct <= high_pct, 100 * width))
    errors_pct, covered, widths_pct = np.transpose(rows)
    found = np.isfinite(errors_pct)
    median_pct, worst_pct = np.percentile(errors_pct, [50, 95], method="higher")
    return Score(
        len(rows), found.mean(), median_pct, worst_pct, covered.mean(), np.median(widths_pct[found])
    )


def benchmark(people: int = 1000, pulses: int = 30, seed: int = 0) -> None:
    """Print a table, with errors and widths in % of the true threshold."""
    random = np.random.default_rng([seed, 1])
    population = [Excitability.draw(random) for _ in range(people)]
    print("| Criterion and start | People | Found | Median error | 95th centile | Held | Width |")
    print("|---|---|---|---|---|---|---|")
    for case in CASES:
        it = score(population, case, pulses, seed)
        print(
            f"| {case.name} | {it.people} | {100 * it.found_share:.1f} % "
            f"| {it.median_error_pct:.2f} % | {it.error_95th_pct:.2f} % "
            f"| {100 * it.covered_share:.1f} % | {it.median_width_pct:.1f} % |",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(benchmark)
