"""Finds out what each pulse really did, from the stream, the box and the stimulator."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.schema import Config
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.artefact_search import SEARCH_S, UNKNOWN, Evidence
from eegtrigd.outcome.delivery import DeliveryJudge, delivery_group
from eegtrigd.outcome.eeg_artefact import HOLD_SIZE_UV
from eegtrigd.outcome.mep import Mep
from eegtrigd.outcome.mep_timing import Muscle, Response, Stimulus
from eegtrigd.outcome.rejection import Rejection, why_mep_rejected
from eegtrigd.outcome.signal_interface import trigger_time_s
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.record.columns import NOT_REJECTED, PulseRow
from eegtrigd.record.tables import MISSING
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.stimulators.interface import Notice

# Both count the time for which the devices have been polled since the pulse was seen.
_NOTICE_WITHIN_S = 0.4  # a notice is then overdue; a MagPro reports a pulse within 0.2 s
_VERDICT_WITHIN_S = 1.0  # a pulse is then judged on whatever evidence there is
_UNMEASURED = Mep(math.nan, math.nan, at_rest=True)


class RingSignal:
    """The latest samples of one of the engine's streams."""

    def __init__(self, loop: LoopControl, stream: int) -> None:
        self._loop, self._stream = loop, stream
        self.labels, self.rate_hz = loop.layouts[stream].labels, loop.layouts[stream].rate_hz

    def read(self, start: int, stop: int, columns: list[int]) -> Floats:
        """Return these samples, or none after a loss, since the ring does not mark where it was."""
        stop = start if self.has_gap(start, stop) else stop
        return self._loop.recent(self._stream, start, stop, columns)

    def has_gap(self, start: int, stop: int) -> bool:
        return not self._loop.is_unbroken(self._stream)


@dataclass(eq=False)
class PendingPulse:
    """One pulse's row and evidence, on their way from the engine to the disk."""

    row: PulseRow
    trial: Trial
    number: int  # the pulse's number among the pulses sent
    written_s: float  # when the trigger went to the box, on the monotonic clock
    reply_wait_is_over: bool = False  # no further reply from the box is awaited
    notice: Notice | None = None  # the stimulator's report of this pulse
    evidence: Evidence = UNKNOWN  # what the streams show of the stimulus
    outcome: Outcome | None = None  # None until the verdict is in
    delivered: float | None = None  # 1, 0, or NaN if unknown; None until that is decided
    by_marker_only: bool = False  # as in `Outcome`
    mep: Mep | None = None  # the MEP of the first muscle
    response: Response | None = None  # that MEP with its signal, until its sweep is made
    written_row: PulseRow | None = None  # the row as it went to pulses.tsv
    examine_at_s: float = 0.0  # when to examine the pulse next, on the monotonic clock
    # The readings of PulseLog's two stopwatches when it first saw the pulse.
    polled_s: float = 0.0
    stepped_s: float = 0.0

    @property
    def intensity_pct(self) -> int | None:
        """The intensity that the stimulator reported, or else the one that it was set to."""
        return self.notice.intensity_pct if self.notice else self.trial.intensity_pct


class OutcomeMeasurer:
    """Decides whether each pulse was delivered, and measures its delay and its MEP."""

    def __init__(self, config: Config, loop: LoopControl, *, gets_notices: bool) -> None:
        self.config = config
        self.expected_delay_s: float | None = None
        # The samples at which the amplifier's own trigger input reported a stimulus.
        self.input_triggers: deque[int] = deque(maxlen=256)
        self._loop, self._gets_notices = loop, gets_notices
        self._judge = DeliveryJudge()
        signals = [RingSignal(loop, stream) for stream in range(len(loop.layouts))]
        self._finder = StimulusFinder(config, signals, loop.fits[0].weights)
        self.muscles = [Muscle(name, signals) for name in config.emg.channels] if config.emg else []

    def examine(
        self, pending: PendingPulse, recent: Sequence[PendingPulse], polled_for_s: float
    ) -> None:
        """Fill in what can be known of a pulse by now, and set its `outcome` once that is final.

        `recent` has the latest pulses that were sent. `polled_for_s` is how long the devices have
        been polled since this pulse was seen.
        """
        if not pending.row.was_sent:
            pending.outcome = Outcome()
            return
        if pending.trial.by_hand:
            pending.delivered = 1.0  # a notice or an artefact is how the pulse was found
            if not pending.trial.by_hand.is_timed:
                pending.outcome = Outcome(pending.delivered)
                return
        verdict_is_due = polled_for_s > _VERDICT_WITHIN_S
        notice_is_overdue = polled_for_s > _NOTICE_WITHIN_S
        notice_is_settled = bool(pending.notice) or notice_is_overdue or not self._gets_notices
        if pending.delivered is None:
            evidence = pending.evidence = self._search_for_stimulus(pending, recent)
            is_conclusive = evidence.absent or (evidence.found and notice_is_settled)
            if not (verdict_is_due or (pending.reply_wait_is_over and is_conclusive)):
                return
            self._decide(pending, notice_is_overdue)
        assert pending.delivered is not None
        if math.isnan(pending.delivered) and self._gets_notices:  # the stimulator's notice decides
            if not notice_is_settled:
                return
            pending.delivered = float(bool(pending.notice))
        if pending.delivered != 0 and not self._measure(
            pending, recent, may_wait=not verdict_is_due
        ):
            return
        mep = pending.mep or _UNMEASURED
        pending.outcome = Outcome(
            pending.delivered,
            float(mep.size_uv),
            bool(mep.at_rest),
            mep.noise_uv,
            pending.evidence.delay_s if pending.delivered != 0 else math.nan,
            pending.by_marker_only,
            mep.flaw,
        )

    def measure_now(self, pending: PendingPulse, recent: Sequence[PendingPulse]) -> None:
        """Measure the MEP for a row that is due, if the samples so far are enough."""
        search_is_over = pending.evidence.found or pending.evidence.absent
        if self.muscles and search_is_over and pending.delivered != 0 and not pending.outcome:
            response = self.response_of(self.muscles[0], pending, recent, may_wait=False)
            pending.mep = response.mep if response and not response.mep.flaw else None

    def row_of(self, pending: PendingPulse) -> PulseRow:
        """Return the row with all that is known so far."""
        notice, delivered = pending.notice, pending.delivered
        confirmation = Confirmation.of(pending.row.confirmation)
        mep = pending.mep if delivered != 0 else None
        is_proven = pending.evidence.found and not (
            self._may_be_a_trigger_alone(pending) and not notice
        )
        # Before the verdict, the row says only what no later evidence can overturn.
        if delivered is None and confirmation is Confirmation.REFUSED:
            delivered = 0.0
        elif delivered is None and is_proven and confirmation is not Confirmation.NOT_DELIVERED:
            delivered = 1.0
        reported = notice or pending.trial.by_hand
        is_judged = mep or delivered == 0 or (pending.trial.by_hand and pending.outcome)
        return replace(
            pending.row,
            measured_delay_ms=float(1000 * pending.evidence.delay_s)
            if delivered != 0
            else math.nan,
            delivered=math.nan if delivered is None else delivered,
            intensity_pct_mso=float(pending.intensity_pct or math.nan),
            didt_a_per_us=float(reported.didt_a_per_us) if reported else math.nan,
            mep_uv=(mep or _UNMEASURED).size_uv,
            mep_latency_ms=(mep or _UNMEASURED).latency_ms,
            mep_rejected=self.mep_rejected_cell(mep, pending) if is_judged else MISSING,
        )

    def mep_rejected_cell(self, mep: Mep | None, pending: PendingPulse) -> str:
        """Return why a muscle's MEP does not count, or "no". It is None if no stimulus came."""
        if not self.muscles:
            return MISSING
        if pending.trial.by_hand and not pending.trial.by_hand.is_timed:
            return Rejection.UNTIMED.value
        why = why_mep_rejected(
            mep, self.config, pending.row.block, long_wait=bool(pending.row.long_wait)
        )
        return why or NOT_REJECTED

    def _may_be_a_trigger_alone(self, pending: PendingPulse) -> bool:
        """Must the stimulator's notice confirm the evidence in the stream?

        A trigger channel, or an amplifier's sample-and-hold, can be driven by the box's line even
        if the stimulator did not fire.
        """
        could_be_trigger = (
            self.config.delivery.trigger_channel or pending.evidence.size_uv == HOLD_SIZE_UV
        )
        return self._gets_notices and bool(could_be_trigger)

    def _decide(self, pending: PendingPulse, notice_is_overdue: bool) -> None:
        """Set `delivered` from the stream, the box, the trigger input and the stimulator."""
        input_delay_s = self._input_delay_s(pending)
        confirmation = pending.row.confirmation
        noticed = True if math.isfinite(input_delay_s) else None
        # A stimulator that reports each pulse overrules the trigger input and the box.
        if self._gets_notices:
            noticed = bool(pending.notice) if pending.notice or notice_is_overdue else None
            if confirmation == Confirmation.DELIVERED:
                confirmation = Confirmation.ACKNOWLEDGED
        stream = self.config.stream
        pending.delivered = self._judge.judge(
            delivery_group(self.config, pending.row.block, pending.row.marker_code),
            pending.evidence,
            confirmation=confirmation,
            noticed=noticed,
            intensity_pct=pending.trial.intensity_pct or math.nan,
        )
        if noticed is False and self._may_be_a_trigger_alone(pending):
            pending.delivered = 0.0
        has_proof = (
            self._gets_notices or pending.evidence.found or confirmation == Confirmation.DELIVERED
        )
        # An input that the config does not name is only presumed to be the stimulator's output.
        pending.by_marker_only = not (has_proof or (stream and stream.stimulus_triggers))
        if pending.delivered == 0:  # any artefact that was found has another cause
            pending.evidence = UNKNOWN
        elif not pending.evidence.found:
            pending.evidence = Evidence(input_delay_s, math.nan, absent=False)

    def _input_delay_s(self, pending: PendingPulse) -> float:
        """Return the delay from the write to the amplifier's trigger, or NaN if none is near.

        Of several triggers, take the nearest to the expected delay.
        """
        rate_hz = self._loop.layouts[MAIN].rate_hz
        delays_s = [
            sample / rate_hz - trigger_time_s(pending.row) for sample in self.input_triggers.copy()
        ]
        near_s = [delay_s for delay_s in delays_s if -1 / rate_hz <= delay_s <= SEARCH_S]
        return min(near_s, key=lambda s: abs(s - (self.expected_delay_s or 0)), default=math.nan)

    def _search_for_stimulus(
        self, pending: PendingPulse, recent: Sequence[PendingPulse]
    ) -> Evidence:
        """Return what the stream shows of the stimulus. A conclusive search is not repeated."""
        if pending.evidence.found or pending.evidence.absent:
            return pending.evidence
        stream = self._finder.stream
        writes_s = [trigger_time_s(other.row, stream) for other in recent]
        return self._finder.after(
            trigger_time_s(pending.row, stream), writes_s, self.expected_delay_s
        )

    def _measure(
        self, pending: PendingPulse, recent: Sequence[PendingPulse], *, may_wait: bool
    ) -> bool:
        """Measure the first muscle's MEP. Return False while the samples are still to come."""
        if not self.muscles:
            return True
        pending.response = self.response_of(self.muscles[0], pending, recent, may_wait=may_wait)
        if pending.response:
            pending.mep = pending.response.mep
        return pending.response is not None

    def response_of(
        self,
        muscle: Muscle,
        pending: PendingPulse,
        recent: Sequence[PendingPulse],
        *,
        may_wait: bool,
    ) -> Response | None:
        """Measure a muscle's response. With `may_wait`, return None until the samples are in."""
        delay_s = pending.evidence.delay_s if pending.evidence.found else self.expected_delay_s
        if delay_s is None or pending.trial.by_hand:  # a pulse by hand landed at its onset
            delay_s = pending.row.delay_ms / 1000
        first_of_trial = next(other for other in recent if other.row.trial == pending.row.trial)
        first, last = Stimulus(first_of_trial.row, delay_s), Stimulus(pending.row, delay_s)
        following = next((each.row for each in recent if each.written_s > pending.written_s), None)
        return muscle.measure(self.config, first, last, following, may_wait=may_wait)
