"""What can keep an MEP from being measured, and what the operator can do about it."""

from enum import StrEnum


class Flaw(StrEnum):
    """Why an MEP has no size. The values go in the tables."""

    NO_SIGNAL = "no signal"
    ARTEFACT = "artefact"
    CLIPPED = "clipped"
    OUTSIDE_WINDOW = "outside window"
    MISTIMED = "mistimed"

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Flaw.NO_SIGNAL: (
        "The EMG is flat, or has lost samples. Check its leads, its stream and the amplifier's "
        "range."
    ),
    Flaw.ARTEFACT: (
        "The stimulus artefact in the EMG reaches too far into the MEP's window. Move the leads "
        "away from the coil and its cable, renew the electrodes and the ground, and switch off the "
        "amplifier's notch. If the MEP begins later than emg.mep_window_ms, start that later."
    ),
    Flaw.CLIPPED: "The EMG amplifier clips the MEP. Lower its gain, or widen its input range.",
    Flaw.OUTSIDE_WINDOW: (
        "The response begins before or after emg.mep_window_ms. Move that window to this muscle's "
        "latency. If the EMG comes through a second amplifier, set aux_stream.delay_ms. In a fast "
        "train, the earlier pulses can cause this, and nothing need be changed."
    ),
    Flaw.MISTIMED: (
        "The artefact in the EMG comes at changing delays after the pulse. Check the link to the "
        "EMG's amplifier and its time stamps, and set aux_stream.delay_ms if the delay is known."
    ),
}
