"""An engine in its loop, as Python sees it: how it is built, commanded and read."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.kernels import Bytes, Floats, Ints, Struct, bind_kernel, field_views
from eegtrigd.compiled.ring import Reader, read_counter, write_counter
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.commands import PERMIT_SLOTS, EngineEvent
from eegtrigd.engine.decision.guard import set_up_limits
from eegtrigd.engine.decision.permit import Permit, PermitMaker
from eegtrigd.engine.decision.settings import LoopSettings, build_settings
from eegtrigd.engine.feed import SourceCallback, new_ring
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.loop import Loop, take_mail
from eegtrigd.engine.output import Port
from eegtrigd.engine.rhythm.body_gate import locate, set_up_body_gate
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.tracker import Tracker
from eegtrigd.engine.rhythm.tracker_setup import set_up_tracker, uncalibrated_fit
from eegtrigd.engine.state import MAIN, Engine
from eegtrigd.errors import ConfigError

_RING_S = 8.0  # how much of each stream the rings hold
_ALL_RECORDED = 2**62  # a count of recorded samples so high that the ring always has room


class Layout(NamedTuple):
    """A stream's channel names and nominal sample rate."""

    labels: Sequence[str]
    rate_hz: float


class BuiltEngine:
    """Builds an engine's struct, and keeps alive the estimator states that it points to."""

    def __init__(
        self,
        config: Config,
        layouts: Sequence[Layout],
        fits: Sequence[RhythmFit] | None = None,
    ) -> None:
        """Build for these streams: the main one, then the auxiliary one if there is one."""
        self.layouts = list(layouts)
        self.state = Engine.new(
            rhythms=len(config.all_rhythms()),
            hold=Hold.DISARMED,
            trial_ended_s=math.nan,
            crossing_s=math.inf,
            first_aimed_s=math.inf,
        )
        self.state.next.due_s = self.state.tally.next_s = math.inf
        self.state.tally.last_s = -math.inf
        self.state.guard.intensity_confirmed_until_s = math.inf
        self._pulse_ring = self.state.pulse_cursor, _as_array(self.state.pulses)
        self._reading_ring = self.state.reading_cursor, _as_array(self.state.readings)
        set_up_limits(self.state.guard.limits, config.safety)
        for stream, layout in enumerate(layouts):
            self.state.inputs[stream].period_s = 1 / layout.rate_hz
        self.set_up_body_gates(config)
        self.fits: Sequence[RhythmFit] = []
        self._estimator_states: list[Struct] = []
        self.install(config, fits or [uncalibrated_fit(each) for each in config.all_rhythms()])

    def install(self, config: Config, fits: Sequence[RhythmFit]) -> None:
        """Replace the trackers and settings, or raise and change nothing. Stop the loop first."""
        first_permits = PermitMaker(config, fits).first_of_each_rhythm()
        rhythms = zip(config.all_rhythms(), fits, strict=True)
        built = [self._new_tracker(config, rhythm, fit) for rhythm, fit in rhythms]
        self._estimator_states = [estimator_state for _, estimator_state in built]
        for slot, (tracker, _) in enumerate(built):
            self.state.trackers[slot] = tracker
        self.state.settings, self.fits = build_settings(config), fits
        for permit in first_permits:
            shadow = self.state.shadows[permit.rhythm]
            if shadow.permit.serial == 0:
                shadow.is_in_use, shadow.permit = True, permit
        if self.state.permit.serial == 0:
            self.state.permit = first_permits[0]

    def _new_tracker(
        self, config: Config, rhythm: Rhythm, fit: RhythmFit
    ) -> tuple[Tracker, Struct]:
        """Return a tracker, and the estimator's state that it points to."""
        tracker = Tracker.new()
        try:
            return tracker, set_up_tracker(tracker, config, rhythm, fit, *self.layouts[MAIN])
        except ConfigError as problem:
            if self.state.rhythms == 1:
                raise
            raise ConfigError(f"For the rhythm {rhythm.label()}: {problem}") from problem

    def aimed_rhythms(self) -> list[int]:
        """Return the trackers that trials aim by. The others only follow further rhythms."""
        return [at for at in range(self.state.rhythms) if self.state.shadows[at].is_in_use]

    def montage_of(self, rhythm: int) -> tuple[Ints, Floats]:
        """Return the columns of a tracker's channels in the main stream, and their weights."""
        tracker = self.state.trackers[rhythm]
        return tracker.columns[: tracker.channels].copy(), tracker.weights[
            : tracker.channels
        ].copy()

    def memory_in_use(self) -> Bytes:
        """Return the engine's struct as bytes, without the trackers that this session lacks."""
        unused = (len(self.state.trackers) - self.state.rhythms) * Tracker.dtype.itemsize
        whole = np.frombuffer(cast(Any, self.state).base.data, np.uint8)
        return whole[: whole.size - unused]

    def pulse_reader(self) -> Reader:
        return Reader(*self._pulse_ring)

    def reading_reader(self) -> Reader:
        return Reader(*self._reading_ring)

    def candidate_reader(self) -> Reader:
        return Reader(self.state.candidate_cursor, _as_array(self.state.candidates))

    def withheld(self) -> dict[str, int]:
        """Return how often the target passed without a pulse, by reason."""
        counts = zip(Hold, self.state.tally.withheld.tolist(), strict=True)
        return {hold.name.lower(): count for hold, count in counts if count}

    def set_up_body_gates(self, config: Config, *, is_as_in_format_2: bool = False) -> None:
        """Set up the EOG and EMG gates in whichever streams have their channels.

        `is_as_in_format_2` is for replays of old sessions. In session format 2 the muscle gate did
        not remove the harmonics of the mains, and took a flat channel for a resting muscle.
        """
        aux_labels = self.layouts[1].labels if len(self.layouts) > 1 else []
        for gate in (config.eog, config.emg):
            if gate is None:
                continue
            locations = [locate(name, self.layouts[0].labels, aux_labels) for name in gate.channels]
            if config.emg and gate is config.emg and not config.emg.gate:
                continue
            for stream, layout in enumerate(self.layouts):
                if columns := [column for its_stream, column in locations if its_stream == stream]:
                    stream_input = self.state.inputs[stream]
                    body_gate = stream_input.eyes if gate is config.eog else stream_input.muscles
                    set_up_body_gate(
                        body_gate, gate, columns, layout.rate_hz, config.mains_hz, is_as_in_format_2
                    )


def _as_array(slots: Any) -> Any:
    return np.asarray(slots).view(np.recarray)


class LoopControl(BuiltEngine):
    """Commands and reads an engine in its loop. Subclasses decide how the loop is run.

    Only one thread at a time may send commands. Any thread may read, and call `flag_disarm` or
    `flag_gate`.
    """

    def __init__(
        self, config: Config, layouts: Sequence[Layout], fits: Sequence[RhythmFit] | None = None
    ) -> None:
        super().__init__(config, layouts, fits)
        self.loop = Loop.new()
        self.rings = [new_ring(round(_RING_S * rate), len(labels)) for labels, rate in layouts]
        # Looking up a field takes microseconds, and so does matching a kernel to its arguments. So
        # both are done once, here.
        self._mailbox = field_views(self.loop.mailbox)
        self._engine = field_views(self.state)
        self._guard = field_views(self.state.guard)
        self._permit = field_views(self.state.permit)
        self._pulse_count = self.state.pulse_cursor.published
        self._sample_counts = [feed.cursor.published for feed in self.loop.feeds]
        self._recorded_counts = [feed.recorded for feed in self.loop.feeds]
        self._take_mail = bind_kernel(take_mail, self.loop, self.state)
        self.confirm_intensity_until(math.inf)
        for stream in range(len(layouts)):
            self.note_recorded(stream, None)

    def connect(
        self, stream: int, callback: SourceCallback, columns: Sequence[int], scales: ArrayLike
    ) -> None:
        """Attach a source to a stream. Call this only while the loop is stopped.

        `columns` says where the source has each channel, and `scales` converts to microvolts.
        """
        feed = self.loop.feeds[stream]
        feed.callback = callback
        feed.columns[: len(columns)], feed.scales_to_uv[: len(columns)] = columns, scales

    def use_port(self, port: Port | None) -> None:
        """Attach a trigger box, or None for a dry run. Call this only while the loop is stopped."""
        self.loop.output.port = Port.new() if port is None else port

    def send(
        self, kind: EngineEvent, argument: int = 0, settings: LoopSettings | None = None
    ) -> None:
        """Send a command, and return once the engine has carried it out."""
        mailbox = self._mailbox
        if settings is not None:
            mailbox.settings[...] = settings
        mailbox.kind[...], mailbox.argument[...] = kind, argument
        write_counter(mailbox.posted, int(mailbox.posted[0]) + 1)
        self._await_command()

    def record_by_hand(self, number: int, landed_s: float) -> None:
        """Have the engine record a pulse by hand, under the serial `-number`."""
        self._mailbox.landed_s[...] = landed_s
        self.send(EngineEvent.BY_HAND, number)

    def _await_command(self) -> None:
        """Carry out the posted command in this thread. A live loop's thread does that itself."""
        self._take_mail()

    def flag_disarm(self, disarms: int) -> None:
        """Disarm by setting a new disarm count. An ARM with another count is then ignored."""
        write_counter(self._mailbox.disarms, disarms)

    def issue(self, permits: Sequence[Permit]) -> None:
        """Queue permits. At most PERMIT_SLOTS may be waiting."""
        issued = int(self._mailbox.issued[0])
        for number, permit in enumerate(permits, start=issued):
            self._mailbox.permits[number % PERMIT_SLOTS] = permit
        write_counter(self._mailbox.issued, issued + len(permits))

    def confirm_intensity_until(self, time_s: float) -> None:
        """Tell the guard until when the stimulator's intensity counts as confirmed."""
        self._mailbox.intensity_confirmed_until_s[...] = time_s

    def flag_gate(self, gate: int, open_until_s: float) -> None:
        """Tell the guard until when an external gate is open."""
        self._mailbox.gates_open_until_s[gate] = open_until_s

    def note_recorded(self, stream: int, samples: int | None) -> None:
        """Say how many samples are on disk, so that the loop overwrites none of the later ones.

        With None, the loop may overwrite any sample.
        """
        write_counter(self._recorded_counts[stream], _ALL_RECORDED if samples is None else samples)

    @property
    def last_finished_permit(self) -> int:
        """The serial of the last permit under which nothing more can fire."""
        return int(self._engine.last_finished_permit[0])

    @property
    def last_permit(self) -> int:
        """The serial of the last permit that the engine took."""
        return int(self._permit.serial)

    @property
    def pulse_records(self) -> int:
        """How many pulses and catch trials the engine has published."""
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
        """Return whether the stream's timing is locked and shows no loss of samples just now."""
        clock = self.state.inputs[stream].clock
        return bool(clock.locked and clock.hold != Hold.LOST_SAMPLES)

    def recent(self, stream: int, start: int, stop: int, columns: ArrayLike, every: int = 1) -> Any:
        """Return the samples from `start` to `stop` that have arrived, as (samples, columns).

        Samples that the ring has overwritten, or will within half a second, are NaN.
        """
        rows_uv, rate_hz = self.rings[stream].rows_uv, self.layouts[stream].rate_hz
        numbers = np.arange(start, min(stop, self.samples(stream)), every)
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
