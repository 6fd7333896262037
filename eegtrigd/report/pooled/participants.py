"""One participant's figures. Those of several sessions are averaged, each with equal weight."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from eegtrigd.report.pooled.digest import SessionSummary


@dataclass(frozen=True)
class Participant:
    """One person's sessions."""

    name: str
    sessions: list[SessionSummary]

    def accuracy(self, figure: str) -> float:
        values = [getattr(one.accuracy, figure) for one in self.sessions if one.accuracy]
        if figure == "bias_deg" and values:
            return float(np.angle(np.exp(1j * np.radians(values)).mean(), deg=True))
        return known_mean(values)

    def cosine(self, muscle: str, block: str) -> tuple[complex, float]:
        """Return depth x exp(i best phase), and the factor that corrects the depth. NaN if none."""
        blocks = [session.modulations.get(muscle, {}) for session in self.sessions]
        fits = [own[block] for own in blocks if block in own and own[block].covers_cycle]
        cosines = [fit.depth * np.exp(1j * np.radians(fit.best_phase_deg)) for fit in fits]
        correction = known_mean(fit.corrected_depth / fit.depth for fit in fits if fit.depth)
        return complex(np.mean(cosines)) if fits else complex(math.nan), correction


def gather_participants(sessions: list[SessionSummary]) -> list[Participant]:
    names = dict.fromkeys(session.participant for session in sessions)
    return [
        Participant(name, [one for one in sessions if one.participant == name]) for name in names
    ]


def known_mean(values: Iterable[float]) -> float:
    known = [value for value in values if math.isfinite(value)]
    return sum(known) / len(known) if known else math.nan
