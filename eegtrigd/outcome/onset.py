"""The moment at which an artefact begins, to a fraction of a sample."""

import numpy as np

from eegtrigd.compiled.kernels import Floats

_LEAST_SHARE = 0.02  # of the largest step
_PLAIN_SHARE = 0.3  # early ringing stays below this
_MAIN_SHARE = 0.5
_ABRUPT = 5  # times the noise
_SHEER = 20  # times whatever came before; ringing grows more slowly
_RISEN_SHARE = 0.35
_RISE_LEAD_ROWS = (0.3, 0.9)  # from there to a filter's middle, for a step and for a spike
_OVER_TAIL = 3


def onset_row(rows_uv: Floats, first: int, tick: int, noise_uv: float, *, follows: bool) -> float:
    """Return the fractional row, hardly before `first`, at which the artefact begins.

    `tick` is a millisecond in rows, or one row, and `noise_uv` the usual size of `steps_uv`.
    An artefact that `follows` another in a train begins amid that one's tail.
    """
    steps = np.append(0, steps_uv(rows_uv))  # steps[n] leads to row n
    peak_uv, calm_uv = steps[first:].max(), 3 * noise_uv
    main = first + int(np.argmax(steps[first:] >= _MAIN_SHARE * peak_uv))
    for row in first + np.flatnonzero(steps[first : main + 1] >= _LEAST_SHARE * peak_uv):
        step_uv, last_uv = steps[row], steps[row - 1]
        if follows and step_uv >= _OVER_TAIL * steps[max(row - 2 * tick, 0) : row].max():
            return float(row) - 0.5
        earlier_uv = steps[max(row - 4 * tick, 0) : row - 1].max(initial=0)
        out_of_calm = earlier_uv <= calm_uv and step_uv >= _ABRUPT * earlier_uv
        plain = step_uv >= _PLAIN_SHARE * peak_uv or (row + 1 == main and last_uv <= calm_uv)
        if (out_of_calm and plain) or step_uv >= _SHEER * max(earlier_uv, last_uv):
            # If the row before has just caught the start, that is where it was.
            return float(row) - (1 if last_uv > 3 * max(earlier_uv, noise_uv) else 0.5)
    # A linear-phase filter spreads a sudden event evenly to both sides of its true moment.
    rows = np.arange(max(main - 3, 0), min(main + max(4, 2 * tick), steps.size))
    centre = np.average(rows, weights=steps[rows] ** 2) - 0.5
    risen = _main_rise_row(rows_uv[: rows[-1] + 1], first)
    return float(np.clip(centre, risen + _RISE_LEAD_ROWS[0], risen + _RISE_LEAD_ROWS[1]))


def steps_uv(rows_uv: Floats) -> Floats:
    """Return the channels' mean move from each row to the next."""
    moves_uv = np.abs(rows_uv[1:] - rows_uv[:-1])
    return np.where(np.isfinite(moves_uv), moves_uv, 0).mean(axis=1)


def _main_rise_row(rows_uv: Floats, first: int) -> float:
    """Return where the signal has come a good part of its way, which early ringing does not."""
    away_uv = np.abs(rows_uv[first - 1 :] - rows_uv[:first].mean(axis=0))
    away_uv = np.where(np.isfinite(away_uv), away_uv, 0).mean(axis=1)
    level_uv = _RISEN_SHARE * away_uv.max()
    risen = 1 + int(np.argmax(away_uv[1:] >= level_uv))
    crossing = np.interp(level_uv, away_uv[risen - 1 : risen + 1], [risen - 1, risen])
    return first - 1 + float(crossing)
