"""The dose guard checks every intensity before it is set. It depends on no other module."""

from enum import Enum

# These limits apply to intensities that the daemon chooses, as in a hunt.
MAX_RISE_WITHOUT_STIMULUS_PCT = 10
MAX_RISE_WITHOUT_RESPONSE_PCT = 30
MAX_NO_MEP_AT_CAP = 3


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
    NO_MEP_AT_CAP = (
        f"{MAX_NO_MEP_AT_CAP} pulses at safety.max_intensity_pct_mso gave no MEP that "
        "counted. Check the EMG leads and the coil's position. If they are right, the threshold "
        "is out of reach."
    )


class DoseGuard:
    """Keeps every intensity within the cap, and lets the daemon raise it only on evidence."""

    def __init__(self, cap_pct: int) -> None:
        self._cap_pct = cap_pct
        self.allow_from(0)

    def tighten(self, cap_pct: int) -> None:
        """Lower the cap. A higher value is ignored."""
        if cap_pct < self._cap_pct:
            self._cap_pct = cap_pct
            self._no_mep_at_cap = 0

    def allow_from(self, intensity_pct: int) -> None:
        """Count all rises anew from this intensity, which the operator has allowed."""
        # Rises count from the lowest intensity since the last sign of a stimulus, or of a response.
        self._stimulus_pct = self._response_pct = intensity_pct
        self._no_mep_at_cap = 0

    def objection(self, intensity_pct: int | None, *, chosen_by_daemon: bool) -> Objection | None:
        """Return why this intensity must not be set, or None if it may be.

        An intensity that the operator chose need only be within the cap.
        """
        if type(intensity_pct) is not int or not 1 <= intensity_pct <= self._cap_pct:
            return Objection.OUT_OF_RANGE
        if not chosen_by_daemon:
            return None
        if intensity_pct > self._stimulus_pct + MAX_RISE_WITHOUT_STIMULUS_PCT:
            return Objection.NO_STIMULUS
        if intensity_pct > self._response_pct + MAX_RISE_WITHOUT_RESPONSE_PCT:
            return Objection.NO_RESPONSE
        if intensity_pct == self._cap_pct and self._no_mep_at_cap >= MAX_NO_MEP_AT_CAP:
            return Objection.NO_MEP_AT_CAP
        return None

    def note_pulse(
        self, intensity_pct: int, *, stimulated: bool, responded: bool, is_hit: bool
    ) -> None:
        """Take in the evidence from one pulse. Each flag is True only if that sign was seen.

        `stimulated` is a sign that the stimulator fired, and `responded` is any response of the
        muscle. A hit is a response of the size that the hunt seeks.
        """
        if stimulated or responded or intensity_pct < self._stimulus_pct:
            self._stimulus_pct = intensity_pct
        if responded or intensity_pct < self._response_pct:
            self._response_pct = intensity_pct
        if intensity_pct >= self._cap_pct and not is_hit:
            self._no_mep_at_cap += 1
