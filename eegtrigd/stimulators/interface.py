"""What every stimulator offers the daemon. Nothing here can fire one."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError

NEVER_S = -math.inf
CONFIRMATION_LASTS_S = 0.7  # how long an answer is trusted, from when it was asked for

# What decides the dose besides the intensity, such as {"waveform": "biphasic"}. It has only what
# the device has said.
Setup = dict[str, str]


def setup_change(before: Setup, now: Setup) -> str:
    """Return in words what differs between two setups, or "" if they agree where both are known."""
    changed = [part for part in before if now.get(part, before[part]) != before[part]]
    return ", ".join(f"{part} from {before[part]} to {now[part]}" for part in changed)


class StimulatorReading(NamedTuple):
    intensity_pct: int | None  # as last read back or confirmed
    enabled: bool
    ready_until_s: float  # a trigger at the wanted intensity is vouched for until then
    waiting_for: str  # a sentence for the operator, or ""
    coil_temperature_c: float | None


class Notice(NamedTuple):
    """The stimulator's own word that it fired."""

    at_s: float  # when the word was read, on the monotonic clock
    intensity_pct: int | None  # None if the dial moved at about that moment
    didt_a_per_us: float  # NaN from a Magstim, whose pulse shows only in its recharging
    not_before_s: float = NEVER_S  # it came after this: long before `at_s`, if Python was busy


class Owner(NamedTuple):
    """What a stimulator knows of the daemon. Its own thread calls both functions."""

    cap_pct: int
    may_be_enabled: Callable[[], bool]
    on_fault: Callable[[], None]


class Request(NamedTuple):
    """What the daemon has asked for. It is replaced whole, so threads share it without a lock."""

    wanted_pct: int | None = None
    changes: int = 0  # of `wanted_pct`
    stops: int = 0  # changes to None
    triggered_at_s: float = NEVER_S
    restarts: int = 0


class Stimulator:
    """An open stimulator, for one thread to use. Only opening and closing wait for the device."""

    reports_pulses = False  # every one, so that no notice means no pulse
    stays_enabled = False  # when the daemon is gone

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._cap_pct = owner.cap_pct
        self._request = Request()

    @property
    def setup(self) -> Setup:
        return {}

    @property
    def may_stay_enabled(self) -> bool:
        """Might it be left enabled, if the daemon let go of it now?"""
        return False

    @property
    def is_lost(self) -> bool:
        """Is it out of reach? After any other fault it is still watched, and kept disabled."""
        return False

    def restart(self) -> Iterator[None]:
        """Forget its fault, and yield until it is found fit for use. Raise if it is not."""
        yield from ()

    def wait_until_open(self) -> None:
        """Return once it is found disabled and fit for use. Or close it, and raise the reason."""

    def want(self, intensity_pct: int | None) -> None:
        """Set this intensity, read it back, then enable the device. None disables it."""
        if intensity_pct is not None and not (
            type(intensity_pct) is int and 0 < intensity_pct <= self._cap_pct
        ):
            self.want(None)
            raise ConfigError(
                f"An intensity of {intensity_pct} % is refused: it must be a whole number from 1 "
                f"to safety.max_intensity_pct_mso, which is {self._cap_pct}."
            )
        if intensity_pct != (last := self._request).wanted_pct:
            stops = last.stops + (intensity_pct is None)
            self._request = last._replace(
                wanted_pct=intensity_pct, changes=last.changes + 1, stops=stops
            )

    def limit(self, cap_pct: int) -> None:
        """Lower the cap. If more than that is wanted, nothing is wanted any more."""
        self._cap_pct = min(self._cap_pct, cap_pct)
        if (self._request.wanted_pct or 0) > self._cap_pct:
            self.want(None)

    def triggered(self, at_s: float) -> None:
        """Take note that the daemon wrote a trigger at this monotonic time."""
        last = self._request
        self._request = last._replace(triggered_at_s=max(at_s, last.triggered_at_s))

    def reading(self) -> StimulatorReading:
        raise NotImplementedError

    def poll(self) -> list[Notice]:
        """Return the notices since the last call. Raise EegtrigdError for a lasting fault.

        Notices that came before the fault are returned first, so none is lost.
        """
        return []

    def confirm(self, intensity_pct: int) -> None:
        """Take the operator's word that this is on the dial."""
        raise ConfigError(
            "There is nothing to confirm: the daemon sets this stimulator's intensity itself."
        )

    def close(self) -> None:
        """Disable the device and let go of it. It never raises, and may be called again."""
        self.want(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


Opener = Callable[[StimulatorConfig, Owner], Stimulator]
