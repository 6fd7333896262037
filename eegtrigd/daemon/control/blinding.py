"""With `blind`, takes each trial's condition and phase out of what the operator can see.

Every reply and every line on the terminal passes through here. The session's folder has it all.
"""

import re
from typing import Any

from eegtrigd.config.schema import Config
from eegtrigd.engine.holds import Hold

# These fields of a status or of a row differ between conditions, or tell the phase.
_HIDDEN_FIELDS = (
    *("condition", "marker_code", "target_phase_deg", "estimated_phase_deg"),
    *("expected_error_deg", "amplitude_uv", "power_uv", "lower_uv", "upper_uv"),
)
# These holds depend on the next trial's own settings, so they all look alike.
_HOLDS_OF_A_TRIAL = {
    hold.name.lower()
    for hold in (
        *(Hold.NONE, Hold.POWER_LOW, Hold.POWER_HIGH, Hold.POWER_UNKNOWN),
        *(Hold.EXPECTED_ERROR, Hold.OTHER_RHYTHM, Hold.BEST_MOMENT),
    )
}
_WAITING_FOR_THE_RHYTHM = "waiting for the trial's moment in the rhythm"
# These facts of a log entry are left off the terminal. `now` holds a changed part of the config.
_HIDDEN_FACTS = ("condition", "hold", "now", "seed")


class Blinding:
    """Hides the conditions of one config. If the config is not blind, it changes nothing."""

    def __init__(self, config: Config) -> None:
        self._is_blind = config.blind
        conditions = config.full_conditions()
        self._hidden_holds = _HOLDS_OF_A_TRIAL
        for block in map(config.in_block, config.firing_blocks()):
            if len({frozenset(one.external_gates or ()) for one in block.full_conditions()}) > 1:
                self._hidden_holds = _HOLDS_OF_A_TRIAL | {Hold.EXTERNAL_GATE.name.lower()}
        names = sorted({condition.name for condition in conditions}, key=len)
        any_name = "|".join(map(re.escape, reversed(names)))
        # A message names a condition in one of two ways: in words, or within a dotted key.
        self._in_words = re.compile(rf"\b([Cc])ondition (?:{any_name})(?!\w)")
        self._in_a_key = re.compile(rf"\bconditions\.(?:{any_name})\.")

    def text(self, message: str) -> str:
        """Return a message that names no condition."""
        if not self._is_blind:
            return message
        message = self._in_a_key.sub("conditions.NAME.", message)
        return self._in_words.sub(lambda it: f"{'A' if it[1] == 'C' else 'a'} condition", message)

    def log_entry(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Return an entry of the log as the terminal shows it."""
        if not self._is_blind or entry["event"] == "state":
            return entry
        return self._in_texts({key: entry[key] for key in entry if key not in _HIDDEN_FACTS})

    def reply(self, reply: dict[str, Any]) -> dict[str, Any]:
        """Return a reply of the control protocol as a client gets it."""
        if not self._is_blind:
            return reply
        if status := reply.get("status"):
            return {"status": self._status(_without_hidden_fields(self._in_texts(status)))}
        if pulse := reply.get("pulse"):
            return {"pulse": _without_hidden_fields(pulse)}
        if signal := reply.get("signal"):  # the rhythm ends at a pulse, so it shows the phase
            nothing = [None] * len(signal["time_s"])
            return {"signal": signal | {"signal_uv": nothing, "power_uv": nothing}}
        return reply

    def _status(self, status: dict[str, Any]) -> dict[str, Any]:
        doses = sorted(status["doses"].values(), key=lambda intensity_pct: intensity_pct or 0)
        status["doses"] = {str(number): pct for number, pct in enumerate(doses, start=1)}
        withheld = status["withheld"]
        status["withheld"] = {key: withheld[key] for key in withheld.keys() - self._hidden_holds}
        if status["hold"] in self._hidden_holds:
            status["hold"], status["reason"] = "none", _WAITING_FOR_THE_RHYTHM
        return status

    def _in_texts(self, value: Any) -> Any:
        """Return a value with `text` applied to each string in it."""
        if isinstance(value, dict):
            return {key: self._in_texts(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(self._in_texts, value))
        return self.text(value) if isinstance(value, str) else value


def _without_hidden_fields(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: None if name in _HIDDEN_FIELDS else value for name, value in fields.items()}
