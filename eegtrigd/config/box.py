"""Which trigger box to use, and how it is wired."""

from typing import Literal

from eegtrigd.config.base import Name, Positive, Section


class Box(Section):
    kind: Literal["none", "serial"]
    port: Name | None = None
    width_ms: Positive = 1

    def shortest_interval_ms(self) -> float:
        """Return how soon after one pulse begins this box can begin another."""
        return 2 * self.width_ms

    def check_marker_code(self, code: int) -> None:
        """Raise ValueError if a pulse with this code would not reach the stimulator."""
