"""The interface that every stimulator offers the daemon. Nothing in it can fire a pulse."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError

NEVER_S = -math.inf
CONFIRMATION_LASTS_S = 0.7  # how long an answer is trusted, counted from the query

# The settings besides the intensity that decide the dose, such as {"waveform": "biphasic"}. Apart
# from the make, a setup holds only what the device has reported.
Setup = dict[str, str]


def setup_change(before: Setup, now: Setup) -> str:
    """Return in words what differs between two setups, or "" if they agree where both are known."""
    changed = [key for key in before if now.get(key, before[key]) != before[key]]
    return ", ".join(f"{key} from {before[key]} to {now[key]}" for key in changed)


class StimulatorReading(NamedTuple):
    """The state of a stimulator at one moment, and whether it may be triggered."""

    intensity_pct: int | None  # as last read back or confirmed
    enabled: bool
    ready_until_s: float  # a trigger at the wanted intensity may go out until then, or NEVER_S
    waiting_for: str  # a sentence for the operator, or ""
    coil_temperature_c: float | None
    dial_to_pct: int | None = None  # the intensity that the operator is to dial and confirm
    steady_since_s: float = NEVER_S  # before this, the charge was still following the dial


class Notice(NamedTuple):
    """Evidence from the stimulator itself that it fired a pulse."""

    at_s: float  # when the message was read, on the monotonic clock
    intensity_pct: int | None  # None if the dial moved at about that moment
    didt_a_per_us: float  # NaN from a Magstim, whose pulse shows only in its recharging
    # The evidence arrived after this time, which is long before `at_s` if Python was busy.
    not_before_s: float = NEVER_S


class DialTurn(NamedTuple):
    """A turn of the dial by the operator, while that was allowed."""

    intensity_pct: int
    not_before_s: float  # the dial still had its old value at this monotonic time
    changes: int  # `Request.changes` at the time


class Owner(NamedTuple):
    """What a stimulator needs from the daemon. The stimulator's thread calls both functions."""

    cap_pct: int  # the highest intensity that may be asked for
    may_be_enabled: Callable[[], bool]
    on_fault: Callable[[], None]


class Request(NamedTuple):
    """What the daemon has asked of the stimulator.

    It is replaced whole, so threads share it without a lock. The counters let the driver see a
    change that was undone before the driver's next step.
    """

    wanted_pct: int | None = None  # None means that the device is to be disabled
    changes: int = 0  # how often `wanted_pct` has changed
    stops: int = 0  # how often `wanted_pct` has changed to None
    triggered_at_s: float = NEVER_S  # when the daemon wrote its latest trigger
    restarts: int = 0  # how often a restart has been asked for


class Stimulator:
    """An open stimulator, which the daemon sets, enables and disables.

    Use it from one thread. Only opening and closing wait for the device.
    """

    reports_pulses = False  # whether it reports every pulse, so that no notice means no pulse
    stays_enabled = False  # whether it stays enabled when the daemon is gone

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._cap_pct = owner.cap_pct
        self._request = Request()
        self._dial_is_free = False
        # The driver's thread replaces the first. The second is what `take_dial_turn` last saw.
        self._dial_turn: DialTurn | None = None
        self._taken_turn: DialTurn | None = None

    @property
    def setup(self) -> Setup:
        """The settings besides the intensity that decide the dose, as far as they are known."""
        return {}

    @property
    def may_stay_enabled(self) -> bool:
        """Whether the device might be left enabled if the daemon closed its port now."""
        return False

    @property
    def is_lost(self) -> bool:
        """Whether the device is out of reach.

        After any other fault the device is still polled, and is kept disabled.
        """
        return False

    def restart(self) -> Iterator[None]:
        """Clear the fault, and yield until the device is found fit for use. Raise if it is not."""
        yield from ()

    def wait_until_open(self) -> None:
        """Wait until the device is found disabled and fit for use, or else close it and raise."""

    def want(self, intensity_pct: int | None) -> None:
        """Ask for this intensity to be set and read back, and then for the device to be enabled.

        None disables the device. So does an invalid intensity, which also raises ConfigError.
        """
        if intensity_pct is not None and not (
            type(intensity_pct) is int and 0 < intensity_pct <= self._cap_pct
        ):
            self.want(None)
            raise ConfigError(
                f"An intensity of {intensity_pct} % is refused: it must be a whole number from 1 "
                f"to safety.max_intensity_pct_mso, which is {self._cap_pct}."
            )
        if intensity_pct != self._wanted_pct(last := self._request, self._taken_turn):
            stops = last.stops + 1 if intensity_pct is None else last.stops
            self._request = last._replace(
                wanted_pct=intensity_pct, changes=last.changes + 1, stops=stops
            )

    def limit(self, cap_pct: int) -> None:
        """Lower the intensity cap. If the wanted intensity is above it, do `want(None)`."""
        self._cap_pct = min(self._cap_pct, cap_pct)
        if (self._wanted_pct(self._request, self._dial_turn) or 0) > self._cap_pct:
            self.want(None)

    def free_dial(self, is_free: bool) -> None:
        """Allow or forbid turns of the dial. A turn within the cap then stands for `want`."""
        self._dial_is_free = is_free

    def take_dial_turn(self) -> DialTurn | None:
        """Return the latest turn of the dial, if it is new and no other intensity is being set."""
        turn, request = self._dial_turn, self._request
        if turn is None or turn is self._taken_turn:
            return None
        self._taken_turn = turn
        return turn if turn.changes == request.changes or request.wanted_pct is None else None

    @staticmethod
    def _wanted_pct(request: Request, turn: DialTurn | None) -> int | None:
        """Return the intensity that was asked for, or to which the dial has been turned since."""
        if turn and turn.changes == request.changes and request.wanted_pct is not None:
            return turn.intensity_pct
        return request.wanted_pct

    def triggered(self, at_s: float) -> None:
        """Record that the daemon wrote a trigger at this monotonic time."""
        last = self._request
        self._request = last._replace(triggered_at_s=max(at_s, last.triggered_at_s))

    def reading(self) -> StimulatorReading:
        """Return the latest known state, without waiting for the device."""
        raise NotImplementedError

    def poll(self) -> list[Notice]:
        """Return the notices since the last call. Raise EegtrigdError for a lasting fault.

        Notices that came before the fault are returned first, so none is lost.
        """
        return []

    def confirm(self, intensity_pct: int) -> None:
        """Record the operator's confirmation that the dial shows this intensity."""
        raise ConfigError(
            "There is nothing to confirm: the daemon sets this stimulator's intensity itself."
        )

    def close(self) -> None:
        """Disable the device and release its port. It never raises, and may be called again."""
        self.want(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


# The type of `open_device`, which the file of each kind of stimulator defines.
Opener = Callable[[StimulatorConfig, Owner], Stimulator]
