"""The gates that other programs hold open with `allow`. They can only keep pulses back."""

import math
import threading
from collections.abc import Callable, Sequence

from eegtrigd.errors import ConfigError


class ExternalGates:
    """Keeps the time until which each gate is open, and passes it on to the loop.

    Any thread may call these methods, so closing a gate never waits behind another command. All
    times are on the loop's clock.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._open_until_s = dict.fromkeys(names, 0.0)  # in the order of the loop's numbers
        self._decided_s = dict.fromkeys(names, -math.inf)  # when the word in force was given
        self._notify_loop: Callable[[int, float], None] = lambda gate, open_until_s: None
        self._lock = threading.Lock()

    def connect(self, notify_loop: Callable[[int, float], None]) -> None:
        """Pass each gate's number and time to `notify_loop` now, and at every later change."""
        with self._lock:
            self._notify_loop = notify_loop
            for gate, open_until_s in enumerate(self._open_until_s.values()):
                notify_loop(gate, open_until_s)

    def open(self, name: str, sent_s: float, until_s: float) -> None:
        """Have the gate open until that time, unless a later request has overtaken this one."""
        with self._lock:
            gate = self._number_of(name)
            if sent_s >= self._decided_s[name] or until_s < self._open_until_s[name]:
                self._decided_s[name] = max(sent_s, self._decided_s[name])
                self._open_until_s[name] = until_s
                self._notify_loop(gate, until_s)

    def close(self, name: str, now_s: float) -> None:
        """Close the gate. Once this returns, the loop writes no pulse that needs it."""
        self.open(name, sent_s=now_s, until_s=0.0)

    def are_open(self, now_s: float) -> dict[str, bool]:
        return {name: now_s < until_s for name, until_s in self._open_until_s.items()}

    def _number_of(self, name: str) -> int:
        names = list(self._open_until_s)
        if name not in names:
            choices = (
                f"The gates are {', '.join(names)}."
                if names
                else "The config has no external_gates."
            )
            raise ConfigError(f"There is no gate {name}. {choices}")
        return names.index(name)
