"""Draws a block's trials from the seed: their order, targets, pauses and catch trials."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eegtrigd.compiled.kernels import Bools, Floats, Struct
from eegtrigd.config.trial import Condition, Sweep


class Draw(Struct):
    condition: int
    target_deg: float  # NaN to fire on power alone
    refractory_s: float  # the pause after it
    catch: bool


def draw_trials(conditions: list[Condition], seed: int | list[int]) -> NDArray[Any]:
    """Return the trials of these filled-in conditions, in their order."""
    # A generator per purpose, so that changing a target while running leaves the rest alone.
    order, pauses, *own = np.random.default_rng(seed).spawn(2 + len(conditions))
    counts = [condition.trials for condition in conditions]
    members = np.repeat(np.arange(len(counts)), counts)
    blocks = np.concatenate([np.arange(count) for count in counts])
    trials = np.zeros(len(members), Draw.dtype)
    trials["condition"] = members[np.lexsort((order.random(len(members)), blocks))]
    ranges_s = np.array([condition.refractory_range_s() for condition in conditions], float)
    trials["refractory_s"] = pauses.uniform(*ranges_s[trials["condition"]].T)
    for number, condition in enumerate(conditions):
        targets, catches = own[number].spawn(2)
        its = trials["condition"] == number
        trials["target_deg"][its] = _targets_deg(condition, targets) % 360
        trials["catch"][its] = _catches(condition.trials, condition.catch_trials(), catches)
    return trials


def _targets_deg(condition: Condition, random: np.random.Generator) -> Floats:
    target, count = condition.target_phase_deg, condition.trials
    if target == "random":
        return random.uniform(0, 360, count).round(1)
    if isinstance(target, Sweep):
        steps = target.start_deg + np.arange(0, 360, target.step_deg)
        rounds = np.tile(steps, (-(-count // len(steps)), 1))
        return random.permuted(rounds, axis=1).ravel()[:count]
    return np.full(count, np.nan if target == "any" else target)


def _catches(count: int, catches: int, random: np.random.Generator) -> Bools:
    """Put one catch trial at a random place in each of equal stretches, so that they spread."""
    catch = np.zeros(count, bool)
    if catches:
        edges = np.arange(catches + 1) * count // catches
        catch[random.integers(edges[:-1], edges[1:])] = True
    return catch
