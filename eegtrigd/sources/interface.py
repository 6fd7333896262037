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

    sample: int  # of those given out since the last `flush`, counted from 0
    name: str  # the input, as the recording's marker calls it
    is_stimulus: bool  # it is an input to which a stimulator's trigger output is wired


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
        """The amplifier's input behind each label, where the config and not the stream names it."""
        return {}

    @property
    def lost_samples(self) -> int:
        """How many samples it knows to be missing. Of a short loss, it gives rows of NaN."""
        return 0

    def open(self) -> None:
        """Start receiving. A thread that this starts inherits the caller's core and priority."""
        raise NotImplementedError

    def flush(self) -> None:
        """Drop the samples that are queued."""
        raise NotImplementedError

    def callback(self) -> SourceCallback:
        """Return the loop's way to the samples. It is valid until `close`."""
        raise NotImplementedError

    def pull(self, timeout_s: float) -> tuple[Floats, Floats]:
        """Wait for a sample, while no loop has the tap. Raise StreamLostError if it is lost.

        Return all that are queued, in microvolts, and their stamps as the tap would give them.
        """
        raise NotImplementedError

    def poll_triggers(self) -> list[Trigger]:
        """Do the source's chores beside the loop, without waiting. Return the new triggers."""
        return []

    def why_lost(self) -> str | None:
        """Return the cause and the remedy, if it knows more than that the stream has ended."""
        return None

    def close(self) -> None:
        """Disconnect. No other thread may be using it."""
        raise NotImplementedError


class SourceDriver(NamedTuple):
    """A kind of source."""

    # Searches for about that many seconds. Raises StreamAbsentError, or ConfigError for a misfit.
    find: Callable[[Stream, float], Source]
    compile: Callable[[], object]  # compiles its tap, so that no sample waits for the compiler
