"""The sections that can withhold a pulse: safety limits, and checks on EEG, eyes and muscles."""

import math
from enum import Enum, auto
from typing import Annotated

from pydantic import Field

from eegtrigd.config.base import CHANGEABLE, Name, Number, Positive, Section, Span, Whole
from eegtrigd.config.trial import MAX_TRAIN_PULSES, Intensity

MAX_GATE_CHANNELS = 16


class Stricter(Enum):
    """The direction in which a safety limit gets stricter. An unset limit counts as infinite."""

    HIGHER = auto()
    LOWER = auto()


class Safety(Section):
    """Limits that every pulse must pass. While the daemon runs they can only be tightened."""

    min_interval_s: Annotated[Number, Stricter.HIGHER] = Field(1, ge=0.02, le=3600)
    """The least time between pulses, or from the end of a train to the next."""
    max_pulses: Annotated[Whole, Stricter.LOWER] = Field(1000, ge=1, le=10_000_000)
    """The most pulses that the session may send. Every pulse of a train counts."""
    max_lateness_ms: Annotated[Number, Stricter.LOWER] = Field(1, ge=0.05, le=10)
    """A pulse that would be sent more than this after its due time is dropped."""
    max_sample_age_ms: Annotated[Number, Stricter.LOWER] = Field(150, ge=5, le=250)
    """No pulse is sent if the newest sample is older than this. Pulses also stop when the next
    chunk is overdue."""
    max_train_pulses: Annotated[Whole, Stricter.LOWER] = Field(1, ge=1, le=MAX_TRAIN_PULSES)
    """The most pulses in one train. It must be set before trains can be used."""
    min_train_interval_ms: Annotated[Number | None, Stricter.HIGHER] = Field(None, ge=1, le=1000)
    """The least time between the pulses of a train. It must be set before trains can be used."""
    max_intensity_pct_mso: Annotated[Intensity | None, Stricter.LOWER] = None
    """The highest intensity, in % of the maximum output. `stimulator` needs it."""

    @property
    def cap_pct(self) -> int:
        """The highest intensity that may be given, which is the maximum output if none is set."""
        return self.max_intensity_pct_mso or 100

    def looser_than(self, other: "Safety") -> list[str]:
        """Return the keys of the limits that allow more here than in `other`."""
        looser = []
        for key, field in Safety.model_fields.items():
            own_limit = getattr(self, key) or math.inf
            other_limit = getattr(other, key) or math.inf
            (stricter,) = (note for note in field.metadata if isinstance(note, Stricter))
            if stricter is Stricter.HIGHER:
                is_looser = own_limit < other_limit
            else:
                is_looser = own_limit > other_limit
            if is_looser:
                looser.append(key)
        return looser


class Artefacts(Section):
    """When EEG counts as bad. Amplitudes are measured from the slowly moving baseline."""

    max_amplitude_uv: Positive = 200
    """The montage signal's largest amplitude."""
    max_amplitude_sd: Number = Field(8, ge=3)
    """The same, in multiples of its recent RMS. This limit never falls below 50 uV. The step
    from one sample to the next is limited likewise, to no less than 30 uV."""
    max_channel_uv: Positive = 1000
    """The largest amplitude of any one channel of the montage."""
    flat_uv: Positive = 0.1
    """A channel that moves less than this in 0.15 s is flat. So is a channel that was active
    and falls to 1.5 uV."""
    blank_ms: Number | None = Field(None, ge=1, le=2000)
    """How much EEG to discard after a stimulus. By default a quarter of the shortest refractory
    time, and at most 300."""


class Eog(Section):
    """Holds pulses during and after a blink."""

    channels: list[Name] = Field(min_length=1, max_length=MAX_GATE_CHANNELS)
    """The channels to monitor, in `aux_stream` or else in `stream`."""
    max_amplitude_uv: Annotated[Positive, CHANGEABLE] = 100
    """The largest amplitude, between 0.5 and 15 Hz, that is not a blink."""
    hold_ms: Annotated[Number, CHANGEABLE] = Field(700, ge=20, le=5000)
    """How long the eyes must have been quiet."""


class Emg(Section):
    """The muscles whose responses are measured, and the gate on their activity."""

    channels: list[Name] = Field(min_length=1, max_length=MAX_GATE_CHANNELS)
    """The channels, in `aux_stream` or else in `stream`."""
    max_amplitude_uv: Annotated[Positive, CHANGEABLE] = 50
    """The largest amplitude, above 10 Hz, of a muscle at rest."""
    hold_ms: Annotated[Number, CHANGEABLE] = Field(100, ge=20, le=5000)
    """How long the muscles must have been at rest."""
    gate: bool = True
    """Hold pulses while a muscle is active. The report rejects such an MEP either way."""
    mep_window_ms: Annotated[Span, CHANGEABLE] = (15, 50)
    """The times after the stimulus between which a response may begin. The response is then
    measured to its end."""
