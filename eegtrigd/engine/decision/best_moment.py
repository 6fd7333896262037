"""Decides whether to fire now or to wait for a narrower error bar, by optimal stopping.

The person's recent past is a row of time slots, each with the best candidate that it held, or none.
A pulse costs the 1 - cos(error) that its error bar predicts. Backward induction over that row
gives, for each number of slots left (a level), the limit on the error bar that would have cost
least. The slots are kept in their real order, so the limits reflect how long bursts last and how
long the gates stay shut.
"""

import math
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Floats, Ints, Struct, kernel

SLOT_S = 0.1
LEVELS = 100  # a window of more slots than this uses the highest level's limit at first
# The cost of having no pulse by the window's end. A pulse at a random phase costs 1.
LATE_COST = 1.0  # an ordinary trial only comes late
LAPSE_COST = 100.0  # a cued trial is lost

_SLOTS = 800
_LEAST_SLOTS = 10
_GRADES = 200  # error bars are sorted into this many bins, each 3 % wide
_NARROWEST_DEG = 0.5
_GRADES_PER_LOG = _GRADES / math.log(180 / _NARROWEST_DEG)
# The widest error bar of each grade.
_TOPS_DEG = _NARROWEST_DEG * np.exp(np.arange(1, _GRADES + 1) / _GRADES_PER_LOG)
# The cost of a pulse of each grade. The extra, last grade is for a slot with no candidate.
_COSTS = np.append(-np.expm1(-(np.radians(_TOPS_DEG) ** 2) / 2), 0.0)


class Slot(Struct):
    """The candidate with the narrowest error bar in one slot of time."""

    error_deg: float  # 0 if the slot held no candidate
    power_uv: float
    grade: int


class BestMoment(Struct):
    """The recent candidates, and the limits on the error bar that are solved from them."""

    clock_s: float  # the time that the slots have covered so far
    slots_done: int
    slots: Annotated[list[Slot], _SLOTS]  # a ring

    level: int  # the next level to solve
    levels_known: int
    limits_deg: Annotated[Floats, LEVELS]  # the widest error bar worth taking, by level

    # A copy of the slots from when solving began, oldest first. Candidates that the trial's gates
    # would refuse count as empty slots.
    solved_slots: int  # `slots_done` at that time
    length: int
    grades: Annotated[Ints, _SLOTS]
    waiting_costs: Annotated[Floats, _SLOTS]  # the cost of not firing in each slot, at `level`
    gains: Annotated[Floats, _GRADES + 1]  # working space: what firing saves, by grade


@kernel
def pass_time(best: BestMoment, elapsed_s: float) -> None:
    """Advance the clock, and open an empty slot for each SLOT_S that has passed."""
    best.clock_s += elapsed_s
    while (best.slots_done + 1) * SLOT_S <= best.clock_s:
        best.slots_done += 1
        best.slots[best.slots_done % _SLOTS].error_deg = 0.0


@kernel
def note_candidate(best: BestMoment, error_deg: float, power_uv: float) -> None:
    """Put a candidate into the current slot, unless that holds one with a narrower error bar.

    The trial's limits on power and error bar are applied later, in `begin_solving`.
    """
    slot = best.slots[best.slots_done % _SLOTS]
    if error_deg > 0 and not 0 < slot.error_deg <= error_deg:
        grade = math.log(max(error_deg / _NARROWEST_DEG, 1.0)) * _GRADES_PER_LOG
        slot.error_deg, slot.power_uv = error_deg, power_uv
        slot.grade = int(min(grade, _GRADES - 1.0))


@kernel
def begin_solving(
    best: BestMoment, lower_uv: float, upper_uv: float, max_error_deg: float, overrun_cost: float
) -> None:
    """Start to solve new limits, for a trial with these gates. The old hold until replaced.

    `overrun_cost` is the cost of having no pulse by the window's end.
    """
    best.solved_slots, best.length = best.slots_done, min(best.slots_done, _SLOTS - 1)
    best.level = 0 if best.length >= _LEAST_SLOTS else LEVELS
    for row in range(best.length):
        slot = best.slots[(best.slots_done - best.length + row) % _SLOTS]
        allowed = 0 < slot.error_deg <= max_error_deg and lower_uv <= slot.power_uv <= upper_uv
        best.grades[row] = slot.grade if allowed else _GRADES
        best.waiting_costs[row] = overrun_cost


@kernel
def solve_levels(best: BestMoment, levels: int) -> None:
    """Solve at most `levels` further levels. The work is split so that no sample waits long."""
    for _ in range(min(levels, LEVELS - best.level) if best.length else 0):
        worst = _worst_grade_to_take(best)
        limit_deg = math.inf if worst == _GRADES - 1 else _TOPS_DEG[worst]
        if best.level:
            limit_deg = min(limit_deg, best.limits_deg[best.level - 1])
        best.limits_deg[best.level] = limit_deg
        _step_back(best, worst)
        best.level += 1
        best.levels_known = max(best.levels_known, best.level)


@kernel
def _worst_grade_to_take(best: BestMoment) -> int:
    """Return the grade up to which firing gains most over waiting."""
    for grade in range(_GRADES + 1):
        best.gains[grade] = 0.0
    for row in range(best.length):
        grade = best.grades[row]
        weight = _SLOTS - best.length + row  # old slots count less, to follow changes
        best.gains[grade] += weight * (best.waiting_costs[row] - _COSTS[grade])
    worst, total, most = 0, 0.0, 0.0
    for grade in range(_GRADES):
        total += best.gains[grade]
        if total >= most:
            worst, most = grade, total
    return worst


@kernel
def _step_back(best: BestMoment, worst: int) -> None:
    """Update `waiting_costs` for one more slot left: a step of the backward induction.

    Not firing in a slot costs whatever the next slot leads to. The last slot's next is the first.
    """
    grade = best.grades[0]
    first_cost = _COSTS[grade] if grade <= worst else best.waiting_costs[0]
    for row in range(1, best.length):
        grade = best.grades[row]
        best.waiting_costs[row - 1] = _COSTS[grade] if grade <= worst else best.waiting_costs[row]
    best.waiting_costs[best.length - 1] = first_cost


@kernel
def good_enough_within_s(best: BestMoment, error_deg: float) -> float:
    """Return the time left at or below which a pulse with this error bar is worth taking."""
    low, high = 1, max(best.levels_known, 1)
    while low < high:  # the limits fall from level to level
        middle = (low + high) // 2
        if error_deg > best.limits_deg[middle]:
            high = middle
        else:
            low = middle + 1
    return math.inf if low == LEVELS else (low + 1) * SLOT_S
