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
from eegtrigd.outcome.emg_channel import Muscle, Stimulus
from eegtrigd.outcome.mep import Mep
from eegtrigd.outcome.rejection import why_mep_rejected
from eegtrigd.outcome.signals import write_s
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.record.columns import NOT_REJECTED, PulseRow
from eegtrigd.record.tables import MISSING
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.stimulators.interface import Notice

_NOTICE_WITHIN_S = 0.4  # a stimulator's word is through in 0.2
_VERDICT_WITHIN_S = 1.0
_UNMEASURED = Mep(math.nan, math.nan, at_rest=True)


class RingSignal:
    """The latest samples of one of the engine's streams."""

    def __init__(self, loop: LoopControl, stream: int) -> None:
        self._loop, self._stream = loop, stream
        self.labels, self.rate_hz = loop.layouts[stream].labels, loop.layouts[stream].rate_hz

    def read(self, start: int, stop: int, columns: list[int]) -> Floats:
        """The ring does not mark where samples were lost, so after a loss it gives none."""
        stop = start if self.has_gap(start, stop) else stop
        return self._loop.recent(self._stream, start, stop, columns)

    def has_gap(self, start: int, stop: int) -> bool:
        return not self._loop.is_unbroken(self._stream)


@dataclass(eq=False)
class PendingPulse:
    """One row on its way from the engine to the disk."""

    row: PulseRow
    trial: Trial
    number: int  # among the pulses sent
    written_s: float
    is_confirmed: bool = False  # the box has had its last word
    notice: Notice | None = None
    evidence: Evidence = UNKNOWN
    outcome: Outcome | None = None  # once the verdict is in
    delivered: float | None = None
    by_marker_only: bool = False
    mep: Mep | None = None  # the first muscle's
    written_row: PulseRow | None = None
    look_at_s: float = 0.0
    listened_s: float = 0.0  # on two stopwatches, when it was first seen
    worked_s: float = 0.0


class OutcomeMeasurer:
    def __init__(self, config: Config, loop: LoopControl, *, gets_notices: bool) -> None:
        self.config = config
        self.expected_delay_s: float | None = None
        self.input_triggers: deque[int] = deque(maxlen=256)  # samples, from the amplifier itself
        self._loop, self._gets_notices, self._judge = loop, gets_notices, DeliveryJudge()
        signals = [RingSignal(loop, stream) for stream in range(len(loop.layouts))]
        self._finder = StimulusFinder(config, signals, loop.fits[0].weights)
        self.muscles = [Muscle(name, signals) for name in config.emg.channels] if config.emg else []

    def examine(
        self, case: PendingPulse, recent: Sequence[PendingPulse], heard_for_s: float
    ) -> None:
        """Fill in what can be known by now. The devices have been listened to for that long."""
        if not case.row.was_sent:
            case.outcome = Outcome()
            return
        last, waited = heard_for_s > _VERDICT_WITHIN_S, heard_for_s > _NOTICE_WITHIN_S
        has_heard = bool(case.notice) or waited or not self._gets_notices
        if case.delivered is None:
            evidence = case.evidence = self._look(case, recent)
            if not (
                last or (case.is_confirmed and (evidence.absent or (evidence.found and has_heard)))
            ):
                return
            self._decide(case, waited)
        assert case.delivered is not None
        if math.isnan(case.delivered) and self._gets_notices:  # the stimulator has the last word
            if not has_heard:
                return
            case.delivered = float(bool(case.notice))
        if case.delivered != 0 and not self._measure(case, recent, may_wait=not last):
            return
        mep = case.mep or _UNMEASURED
        case.outcome = Outcome(
            case.delivered,
            float(mep.size_uv),
            bool(mep.at_rest),
            mep.noise_uv,
            case.evidence.delay_s if case.delivered != 0 else math.nan,
            case.by_marker_only,
            mep.flaw,
        )

    def measure_now(self, case: PendingPulse, recent: Sequence[PendingPulse]) -> None:
        """Its row is due. Keep the MEP if the samples so far are enough to tell it."""
        is_placed = case.evidence.found or case.evidence.absent
        if self.muscles and is_placed and case.delivered != 0 and not case.outcome:
            mep = self._mep_of(self.muscles[0], case, recent, may_wait=False)
            case.mep = mep if mep and not mep.flaw else None

    def row_of(self, case: PendingPulse) -> PulseRow:
        """Return the row with all that is known so far."""
        notice, delivered = case.notice, case.delivered
        said, mep = Confirmation.of(case.row.confirmation), case.mep if delivered != 0 else None
        is_proven = case.evidence.found and not (self._may_be_a_trigger_alone(case) and not notice)
        # Before the verdict, the row says only what no later evidence can overturn.
        if delivered is None and said is Confirmation.REFUSED:
            delivered = 0.0
        elif delivered is None and is_proven and said is not Confirmation.NOT_DELIVERED:
            delivered = 1.0
        intensity_pct = notice.intensity_pct if notice else case.trial.intensity_pct
        return replace(
            case.row,
            measured_delay_ms=float(1000 * case.evidence.delay_s) if delivered != 0 else math.nan,
            delivered=math.nan if delivered is None else delivered,
            intensity_pct_mso=float(intensity_pct or math.nan),
            didt_a_per_us=float(notice.didt_a_per_us) if notice else math.nan,
            mep_uv=(mep or _UNMEASURED).size_uv,
            mep_latency_ms=(mep or _UNMEASURED).latency_ms,
            mep_rejected=self._verdict_on(mep, case) if mep or delivered == 0 else MISSING,
        )

    def _verdict_on(self, mep: Mep | None, case: PendingPulse) -> str:
        why = why_mep_rejected(mep, self.config, case.row.block, long_wait=bool(case.row.long_wait))
        return (why or NOT_REJECTED) if self.muscles else MISSING

    def _may_be_a_trigger_alone(self, case: PendingPulse) -> bool:
        """Must the stimulator confirm what was found? A wire or a hold can show the box's line."""
        is_of_a_wire = self.config.delivery.trigger_channel or case.evidence.size_uv == HOLD_SIZE_UV
        return self._gets_notices and bool(is_of_a_wire)

    def _decide(self, case: PendingPulse, waited: bool) -> None:
        input_delay_s, confirmation = self._input_delay_s(case), case.row.confirmation
        noticed = True if math.isfinite(input_delay_s) else None
        if self._gets_notices:  # no wire outvotes a stimulator that reports each pulse
            noticed = bool(case.notice) if case.notice or waited else None
            if confirmation == Confirmation.DELIVERED:
                confirmation = Confirmation.ACKNOWLEDGED
        stream = self.config.stream
        case.delivered = self._judge.judge(
            delivery_group(self.config, case.row.block, case.row.marker_code),
            case.evidence,
            confirmation=confirmation,
            noticed=noticed,
            intensity_pct=case.trial.intensity_pct or math.nan,
        )
        if noticed is False and self._may_be_a_trigger_alone(case):
            case.delivered = 0.0
        has_proof = (
            self._gets_notices or case.evidence.found or confirmation == Confirmation.DELIVERED
        )
        # An input that the config does not name is only presumed to be the stimulator's output.
        case.by_marker_only = not (has_proof or (stream and stream.stimulus_triggers))
        if case.delivered == 0:  # an artefact is then a stray one
            case.evidence = UNKNOWN
        elif not case.evidence.found:
            case.evidence = Evidence(input_delay_s, math.nan, absent=False)

    def _input_delay_s(self, case: PendingPulse) -> float:
        rate_hz = self._loop.layouts[MAIN].rate_hz
        delays_s = [sample / rate_hz - write_s(case.row) for sample in self.input_triggers.copy()]
        near_s = [delay_s for delay_s in delays_s if -1 / rate_hz <= delay_s <= SEARCH_S]
        return min(near_s, key=lambda s: abs(s - (self.expected_delay_s or 0)), default=math.nan)

    def _look(self, case: PendingPulse, recent: Sequence[PendingPulse]) -> Evidence:
        if case.evidence.found or case.evidence.absent:
            return case.evidence
        stream = self._finder.stream
        writes_s = [write_s(other.row, stream) for other in recent]
        return self._finder.after(write_s(case.row, stream), writes_s, self.expected_delay_s)

    def _measure(
        self, case: PendingPulse, recent: Sequence[PendingPulse], *, may_wait: bool
    ) -> bool:
        """Return False while the samples are still to come."""
        if not self.muscles:
            return True
        if (mep := self._mep_of(self.muscles[0], case, recent, may_wait=may_wait)) is None:
            return False
        case.mep = mep
        # The others are only watched for flaws, and take turns so that no row is held up.
        if (others := self.muscles[1:]) and case.row.train_pulse == case.trial.train_pulses:
            other = others[case.row.trial % len(others)]
            return self._mep_of(other, case, recent, may_wait=may_wait) is not None
        return True

    def _mep_of(
        self, muscle: Muscle, case: PendingPulse, recent: Sequence[PendingPulse], *, may_wait: bool
    ) -> Mep | None:
        delay_s = case.evidence.delay_s if case.evidence.found else self.expected_delay_s
        first, last = (
            Stimulus(each.row, case.row.delay_ms / 1000 if delay_s is None else delay_s)
            for each in (next(other for other in recent if other.row.trial == case.row.trial), case)
        )
        following = next((other.row for other in recent if other.number > case.number), None)
        response = muscle.measure(self.config, first, last, following, may_wait=may_wait)
        return response.mep if response else None
