"""Detects what the stimulator does unasked: a pulse with no trigger, or a change of setup."""

from collections import deque

from eegtrigd.boxes.interface import Reply
from eegtrigd.session.io_interfaces import Logbook
from eegtrigd.session.permits_and_intensity import SentTrigger
from eegtrigd.session.states_and_faults import ARM_CONTINUES, ArmingState
from eegtrigd.session.stored_progress import Progress, StrayPulse
from eegtrigd.stimulators.interface import Notice, Setup, setup_change

STRAYS_PER_FAULT = 3  # each multiple of this count is a fault
NOTICE_WITHIN_S = 0.5  # the longest time from a trigger to its notice


class StimulatorMonitor:
    """Makes a lasting fault of a changed setup, and of every third stray pulse.

    `arm` clears both faults.
    """

    def __init__(self, arming: ArmingState, logbook: Logbook, earlier: Progress) -> None:
        self.strays = list(earlier.stray_pulses)
        self.armed_setup = earlier.stimulator_setup  # as at the last `arm`
        self._arming, self._logbook = arming, logbook
        self._reported_setup: Setup = {}  # a changed setup that a fault has already reported
        self._unnoticed: deque[SentTrigger] = deque(maxlen=256)  # triggers with no notice yet

    def add_writes(self, writes: list[SentTrigger], replies: list[Reply]) -> None:
        """Remember triggers that may yet get a notice, and forget any that the box refused."""
        self._unnoticed += writes
        refused = {reply.number for reply in replies if reply.is_refusal}
        if refused:
            for write in [write for write in self._unnoticed if write.number in refused]:
                self._unnoticed.remove(write)

    def number_of(self, notice: Notice) -> int | None:
        """Return the number of the notice's pulse, or None if the daemon did not trigger it.

        Each trigger is matched to one notice only.
        """
        earliest_s = notice.not_before_s - NOTICE_WITHIN_S
        near = [write for write in self._unnoticed if earliest_s < write.at_s <= notice.at_s]
        if not near:
            return None
        # A train's notices come in order, but can lag behind its pulses. So take the oldest
        # trigger of the latest trial.
        write = next(write for write in near if write.serial == near[-1].serial)
        self._unnoticed.remove(write)
        return write.number

    def count_stray(self, notice: Notice, time_s: float) -> None:
        """Record a stray pulse, and warn of it."""
        self.strays.append(StrayPulse(time_s=time_s, intensity_pct_mso=notice.intensity_pct))
        at = f" at {notice.intensity_pct} %" if notice.intensity_pct else ""
        self._logbook.incident(f"The stimulator fired{at} without a trigger from eegtrigd.")
        self._logbook.mark("stray pulse")
        self._logbook.warn("The stimulator has given pulses that eegtrigd did not trigger.")
        if len(self.strays) % STRAYS_PER_FAULT == 0:
            self._arming.fault(
                "strays",
                f"The stimulator gave {STRAYS_PER_FAULT} pulses that eegtrigd did not trigger. "
                f"Check its trigger cable, its pedal and the button on the coil. {ARM_CONTINUES}",
            )

    def check_setup(self, setup: Setup) -> None:
        """Make a fault of a setup that differs from that at the last `arm`, once for each change.

        The same intensity is another dose with another coil, mode or current direction.
        """
        change = setup_change(self.armed_setup, setup)
        if change and setup_change(self.armed_setup | self._reported_setup, setup):
            self._reported_setup = setup
            message = f"The stimulator is not set up as it was when last armed: {change}."
            self._arming.fault("setup", f"{message} If that is meant, {ARM_CONTINUES}")

    def note_armed(self, setup: Setup) -> None:
        """Accept this setup as the one to compare with, and warn if it has changed."""
        if change := setup_change(self.armed_setup, setup):
            self._logbook.warn(f"It was armed with another setup of the stimulator: {change}.")
        self.armed_setup, self._reported_setup = self.armed_setup | setup, {}
