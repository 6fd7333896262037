"""The dose guard. Every intensity passes it before it is set, and it depends on nothing else."""

from enum import Enum

MAX_RISE_WITHOUT_STIMULUS_PCT = 10
MAX_RISE_WITHOUT_RESPONSE_PCT = 30
MAX_UNANSWERED_AT_CAP = 3


class Objection(Enum):
    """Why an intensity must not be set, and what the operator should check."""

    OUT_OF_RANGE = "It is not a whole number from 1 to safety.max_intensity_pct_mso."
    NO_STIMULUS = (
        "The last triggers showed no sign of a stimulus. Check that the stimulator is enabled and "
        "clicks, and its trigger cable."
    )
    NO_RESPONSE = (
        f"That is over {MAX_RISE_WITHOUT_RESPONSE_PCT} points higher with no response. If the "
        "muscle twitches, check the EMG leads. If not, check the coil's position."
    )
    UNANSWERED_AT_CAP = (
        f"{MAX_UNANSWERED_AT_CAP} pulses at safety.max_intensity_pct_mso gave no MEP that "
        "counted. Check the EMG leads and the coil's position. If they are right, the threshold "
        "is out of reach."
    )


class DoseGuard:
    """Keeps every intensity within the cap, and lets the daemon's own rise only on evidence."""

    def __init__(self, cap_pct: int) -> None:
        self._cap_pct = cap_pct
        self.allow_from(0)

    def tighten(self, cap_pct: int) -> None:
        if cap_pct < self._cap_pct:
            self._cap_pct, self._unanswered_at_cap = cap_pct, 0

    def allow_from(self, intensity_pct: int) -> None:
        """The operator has allowed this intensity, so count all rises anew from there."""
        # The lowest intensity given since the last sign of each.
        self._stimulus_pct = self._response_pct = intensity_pct
        self._unanswered_at_cap = 0

    def objection(self, intensity_pct: int | None, *, is_own_choice: bool) -> Objection | None:
        """`is_own_choice` says that the daemon chose the intensity, and not the operator."""
        if type(intensity_pct) is not int or not 1 <= intensity_pct <= self._cap_pct:
            return Objection.OUT_OF_RANGE
        if not is_own_choice:
            return None
        if intensity_pct > self._stimulus_pct + MAX_RISE_WITHOUT_STIMULUS_PCT:
            return Objection.NO_STIMULUS
        if intensity_pct > self._response_pct + MAX_RISE_WITHOUT_RESPONSE_PCT:
            return Objection.NO_RESPONSE
        if intensity_pct == self._cap_pct and self._unanswered_at_cap >= MAX_UNANSWERED_AT_CAP:
            return Objection.UNANSWERED_AT_CAP
        return None

    def note_pulse(
        self, intensity_pct: int, *, stimulated: bool, responded: bool, is_hit: bool
    ) -> None:
        """Each sign is True only if it was seen. A hit is a response of the size that is sought."""
        if stimulated or responded or intensity_pct < self._stimulus_pct:
            self._stimulus_pct = intensity_pct
        if responded or intensity_pct < self._response_pct:
            self._response_pct = intensity_pct
        if intensity_pct >= self._cap_pct and not is_hit:
            self._unanswered_at_cap += 1
