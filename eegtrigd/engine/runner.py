"""An engine in its loop, as Python sees it. A subclass says what turns the loop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.access import bind_kernel, field_views
from eegtrigd.compiled.ring import Reader, read_counter, write_counter
from eegtrigd.config.schema import Config
from eegtrigd.engine.build import BuiltEngine, Layout
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import LoopSettings
from eegtrigd.engine.feed import new_ring
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.journal import EngineEvent
from eegtrigd.engine.loop import Loop, take_mail
from eegtrigd.engine.mailbox import PERMIT_SLOTS
from eegtrigd.engine.port import Port
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.state import MAIN
from eegtrigd.engine.tap import SourceCallback

_RING_S = 8.0
_NEVER = 2**62


class LoopControl(BuiltEngine):
    """One thread at a time may command it. Any may read it, and call `flag_disarm`."""

    def __init__(
        self, config: Config, layouts: Sequence[Layout], fits: Sequence[RhythmFit] | None = None
    ) -> None:
        super().__init__(config, layouts, fits)
        self.loop = Loop.new()
        self.rings = [new_ring(round(_RING_S * rate), len(labels)) for labels, rate in layouts]
        # Looking a field up takes microseconds, and so does matching a kernel to its arguments.
        self._mailbox, self._engine = field_views(self.loop.mailbox), field_views(self.state)
        self._guard, self._permit = field_views(self.state.guard), field_views(self.state.permit)
        self._pulse_count = self.state.pulse_cursor.published
        self._sample_counts = [feed.cursor.published for feed in self.loop.feeds]
        self._recorded_counts = [feed.recorded for feed in self.loop.feeds]
        self._take_mail = bind_kernel(take_mail, self.loop, self.state)
        self.clear_until(math.inf)
        for stream in range(len(layouts)):
            self.note_recorded(stream, None)

    def connect(
        self, stream: int, tap: SourceCallback, columns: Sequence[int], scales: ArrayLike
    ) -> None:
        """Only while the loop is stopped. `columns` says where the source has each channel."""
        feed = self.loop.feeds[stream]
        feed.tap = tap
        feed.columns[: len(columns)], feed.scales_to_uv[: len(columns)] = columns, scales

    def use_port(self, port: Port | None) -> None:
        """Only while the loop is stopped."""
        self.loop.output.port = Port.new() if port is None else port

    def send(
        self, kind: EngineEvent, argument: int = 0, settings: LoopSettings | None = None
    ) -> None:
        """Return once the engine has carried out the command."""
        mailbox = self._mailbox
        if settings is not None:
            mailbox.settings[...] = settings
        mailbox.kind[...], mailbox.argument[...] = kind, argument
        write_counter(mailbox.posted, int(mailbox.posted[0]) + 1)
        self._await_command()

    def _await_command(self) -> None:
        self._take_mail()

    def flag_disarm(self, disarms: int) -> None:
        """Void every `arm` that knew of fewer disarms than these."""
        write_counter(self._mailbox.disarms, disarms)

    def issue(self, permits: Sequence[Permit]) -> None:
        """Queue permits. At most PERMIT_SLOTS may be waiting."""
        issued = int(self._mailbox.issued[0])
        for number, permit in enumerate(permits, start=issued):
            self._mailbox.permits[number % PERMIT_SLOTS] = permit
        write_counter(self._mailbox.issued, issued + len(permits))

    def clear_until(self, time_s: float) -> None:
        """Vouch for the stimulator's intensity until then."""
        self._mailbox.cleared_until_s[...] = time_s

    def note_recorded(self, stream: int, samples: int | None) -> None:
        """Keep the samples beyond these from being overwritten. With None, keep none."""
        write_counter(self._recorded_counts[stream], _NEVER if samples is None else samples)

    @property
    def permits_over(self) -> int:
        """The serial of the last permit under which nothing more can fire."""
        return int(self._engine.permits_over[0])

    @property
    def last_permit(self) -> int:
        """The serial of the last permit that the engine took."""
        return int(self._permit.serial)

    @property
    def pulse_records(self) -> int:
        return int(self._pulse_count[0])

    @property
    def pulses_sent(self) -> int:
        return int(self._guard.pulses)

    @property
    def trials_done(self) -> int:
        return int(self._engine.trials_done)

    @property
    def armed(self) -> bool:
        return bool(self._guard.armed)

    @property
    def finished(self) -> bool:
        return bool(self._engine.finished)

    @property
    def fault(self) -> Fault:
        return Fault(int(self._engine.fault))

    @property
    def hold(self) -> Hold:
        return Hold(int(self._engine.hold))

    @property
    def time_s(self) -> float:
        """How long the recording is."""
        return int(self._sample_counts[MAIN][0]) / self.layouts[MAIN].rate_hz

    @property
    def gaps(self) -> int:
        return int(self.state.inputs[MAIN].clock.gaps)

    def power_window_uv(self) -> tuple[float, float]:
        return float(self.state.lower_uv), float(self.state.upper_uv)

    def troubles(self) -> list[tuple[Hold, int]]:
        """Return what is wrong with each rhythm's signal, and the column at fault or -1."""
        trackers = self.state.trackers[: self.state.rhythms]
        return [(Hold(tracker.trouble), int(tracker.troubled_column)) for tracker in trackers]

    def samples(self, stream: int) -> int:
        return read_counter(self._sample_counts[stream])

    def dropped(self, stream: int) -> int:
        """Return how many samples a source has given that are not in the recording."""
        return int(self.loop.feeds[stream].dropped)

    def is_unbroken(self, stream: int) -> bool:
        """Do the stream's latest samples follow on from one another?"""
        clock = self.state.inputs[stream].clock
        return bool(clock.locked and clock.hold != Hold.LOST_SAMPLES)

    def recent(self, stream: int, start: int, stop: int, columns: ArrayLike) -> Any:
        """Return these samples, as far as they have come. Those that are gone are NaN."""
        rows_uv, rate_hz = self.rings[stream].rows_uv, self.layouts[stream].rate_hz
        numbers = np.arange(start, min(stop, self.samples(stream)))
        data_uv = rows_uv[numbers[:, None] % len(rows_uv), np.asarray(columns)].astype(float)
        data_uv[numbers < max(self.samples(stream) - len(rows_uv) + rate_hz / 2, 0)] = np.nan
        return data_uv

    def sample_readers(self, stream: int, *, from_now: bool = False) -> tuple[Reader, Reader]:
        """Return readers of a stream's samples and of its stamps."""
        cursor, ring = self.loop.feeds[stream].cursor, self.rings[stream]
        return (
            Reader(cursor, ring.rows_uv, from_now=from_now),
            Reader(cursor, ring.stamps_s, from_now=from_now),
        )

    def journal_reader(self) -> Reader:
        return Reader(self.loop.journal_cursor, np.asarray(self.loop.journal))
