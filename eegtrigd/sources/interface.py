"""What every live source of samples offers."""

from collections.abc import Callable
from typing import NamedTuple

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.stream import Stream
from eegtrigd.engine.feed import SourceCallback
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.channels import Channels
from eegtrigd.sources.description import Description


class StreamLostError(EegtrigdError):
    """The sender has gone, or does not answer."""


class StreamAbsentError(EegtrigdError):
    """No stream matches yet. The message says what is wanted, and what was found."""


class Trigger(NamedTuple):
    """An event at one of the amplifier's own trigger inputs."""

    sample: int  # its index among the samples since the last `flush`, counted from 0
    name: str  # the input, as the recording's marker calls it
    is_stimulus: bool  # whether a stimulator's trigger output is wired to this input


class Source:
    """One connection to one stream. It never reconnects: a restarted sender may have changed."""

    description: Description
    channels: Channels

    @property
    def name(self) -> str:
        return self.description.name

    @property
    def rate_hz(self) -> float:
        return self.description.rate_hz

    @property
    def labels(self) -> list[str]:
        return self.channels.labels

    @property
    def inputs(self) -> dict[str, str]:
        """The amplifier's input behind each label, if the stream gives inputs and no labels."""
        return {}

    @property
    def lost_samples(self) -> int:
        """How many samples are known to be missing. A short loss is filled with rows of NaN."""
        return 0

    def open(self) -> None:
        """Start receiving. A thread that this starts inherits the caller's core and priority."""
        raise NotImplementedError

    def flush(self) -> None:
        """Drop the samples that are queued."""
        raise NotImplementedError

    def callback(self) -> SourceCallback:
        """Return the function through which the loop reads samples. It is valid until `close`."""
        raise NotImplementedError

    def pull(self, timeout_s: float) -> tuple[Floats, Floats]:
        """Wait for a sample, and return the queued samples in microvolts, with their stamps.

        The stamps are those that the callback would give. Call this only while no loop uses the
        callback. Raise StreamLostError if the stream is lost.
        """
        raise NotImplementedError

    def poll_triggers(self) -> list[Trigger]:
        """Return the new triggers, without waiting. It may run beside the loop.

        Call it regularly: an LSL source also refreshes its clock offset here.
        """
        return []

    def why_lost(self) -> str | None:
        """Return the cause of the loss and its remedy, or None if the source knows no cause."""
        return None

    def close(self) -> None:
        """Disconnect. No other thread may be using the source."""
        raise NotImplementedError


class SourceDriver(NamedTuple):
    """A kind of source."""

    # Searches for about that many seconds. Raises StreamAbsentError if nothing matches, and
    # ConfigError if the stream does not fit the config.
    find: Callable[[Stream, float], Source]
    compile: Callable[[], object]  # compiles its kernels, so that no sample waits for that
