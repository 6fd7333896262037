"""Finds out what each pulse really did, from the stream, the box and the stimulator."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.watch import locate
from eegtrigd.engine.runner import Runner
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome import artefact, mep
from eegtrigd.outcome.artefact import UNKNOWN, Evidence
from eegtrigd.outcome.delivery import DeliveryJudge
from eegtrigd.outcome.hold import HOLD_SIZE_UV
from eegtrigd.record.pulse_table import PulseRow
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.stimulators.interface import Notice

_NOTICE_WITHIN_S = 0.4  # a stimulator's word is through in 0.2
_VERDICT_WITHIN_S = 1.0
_NEIGHBOURS_S = 0.5
_UNMEASURED = mep.Mep(math.nan, math.nan, at_rest=True)


@dataclass(eq=False)
class Case:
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
    written_row: PulseRow | None = None
    look_at_s: float = 0.0
    listened_s: float = 0.0  # on two stopwatches, when it was first seen
    worked_s: float = 0.0

    @property
    def was_sent(self) -> bool:
        return self.row.confirmation != "not sent"


class Witness:
    def __init__(self, config: Config, runner: Runner, *, gets_notices: bool) -> None:
        self.config = config
        self.expected_delay_s: float | None = None
        self.input_triggers: deque[int] = deque(maxlen=256)  # samples, from the amplifier itself
        self._runner, self._gets_notices, self._judge = runner, gets_notices, DeliveryJudge()
        labels, aux_labels = ([*(each.labels for each in runner.layouts), []])[:2]
        named = [name for gate in (config.emg, config.eog) if gate for name in gate.channels]
        places = [locate(name, labels, aux_labels) for name in named]
        self._muscle = places[0] if config.emg else None
        if name := config.delivery.trigger_channel:
            self._stream, column = locate(name, labels, aux_labels)
            self._columns, self._find = [column], artefact.find_trigger
        else:
            montage = [find_channel(name, labels) for name in runner.fits[0].weights]
            others = [column for stream, column in places if stream == MAIN]
            self._columns = artefact.artefact_columns(labels, montage, others)
            self._stream, self._find = MAIN, artefact.find_artefact

    def examine(self, case: Case, recent: Sequence[Case], heard_for_s: float) -> None:
        """Fill in what can be known by now. The devices have been listened to for that long."""
        if not case.was_sent:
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
        muscle = self._measure(case, recent) if case.delivered != 0 else _UNMEASURED
        if muscle or last:
            muscle = muscle or _UNMEASURED
            case.outcome = Outcome(
                case.delivered,
                float(muscle.size_uv),
                bool(muscle.at_rest),
                muscle.noise_uv,
                case.evidence.delay_s if case.delivered != 0 else math.nan,
                case.by_marker_only,
            )

    def row_of(self, case: Case) -> PulseRow:
        """Return the row with all that is known so far."""
        notice, delivered = case.notice, case.delivered
        is_proven = case.evidence.found and not (self._may_be_a_trigger_alone(case) and not notice)
        if delivered is None and (is_proven or case.row.confirmation.startswith("refused")):
            delivered = float(case.row.may_have_stimulated)
        intensity_pct = notice.intensity_pct if notice else case.trial.intensity_pct
        return replace(
            case.row,
            measured_delay_ms=float(1000 * case.evidence.delay_s) if delivered != 0 else math.nan,
            delivered=math.nan if delivered is None else delivered,
            intensity_pct_mso=float(intensity_pct or math.nan),
            didt_a_per_us=float(notice.didt_a_per_us) if notice else math.nan,
            mep_uv=case.outcome.mep_uv if case.outcome else math.nan,
        )

    def _may_be_a_trigger_alone(self, case: Case) -> bool:
        """Must the stimulator confirm what was found? A wire or a hold can show the box's line."""
        is_of_a_wire = self.config.delivery.trigger_channel or case.evidence.size_uv == HOLD_SIZE_UV
        return self._gets_notices and bool(is_of_a_wire)

    def _decide(self, case: Case, waited: bool) -> None:
        input_delay_s, confirmation = self._input_delay_s(case), case.row.confirmation
        noticed = True if math.isfinite(input_delay_s) else None
        if self._gets_notices:  # no wire outvotes a stimulator that reports each pulse
            noticed = bool(case.notice) if case.notice or waited else None
            confirmation = "acknowledged" if confirmation == "delivered" else confirmation
        box, stream = self.config.box, self.config.stream
        case.delivered = self._judge.judge(
            (case.trial.block, box and box.lines_for(case.trial.marker_code)),
            case.evidence,
            confirmation=confirmation,
            noticed=noticed,
            intensity_pct=case.trial.intensity_pct or math.nan,
        )
        if noticed is False and self._may_be_a_trigger_alone(case):
            case.delivered = 0.0
        has_proof = self._gets_notices or case.evidence.found or confirmation == "delivered"
        # An input that the config does not name is only presumed to be the stimulator's output.
        case.by_marker_only = not (has_proof or (stream and stream.stimulus_triggers))
        if case.delivered == 0:  # an artefact is then a stray one
            case.evidence = UNKNOWN
        elif not case.evidence.found:
            case.evidence = Evidence(input_delay_s, math.nan, absent=False)

    def _input_delay_s(self, case: Case) -> float:
        rate_hz, write_at = self._runner.layouts[MAIN].rate_hz, self._write_at(case, MAIN)
        delays_s = [(sample - write_at) / rate_hz for sample in self.input_triggers.copy()]
        near_s = [delay_s for delay_s in delays_s if -1 / rate_hz <= delay_s <= artefact.SEARCH_S]
        return min(near_s, key=lambda s: abs(s - (self.expected_delay_s or 0)), default=math.nan)

    def _write_at(self, case: Case, stream: int) -> float:
        onset_s = case.row.onset if stream == MAIN else case.row.aux_onset
        return (onset_s - case.row.delay_ms / 1000) * self._runner.layouts[stream].rate_hz

    def _look(self, case: Case, recent: Sequence[Case]) -> Evidence:
        if case.evidence.found or case.evidence.absent:
            return case.evidence
        stream, write_at = self._stream, self._write_at(case, self._stream)
        if not (math.isfinite(write_at) and self._runner.is_unbroken(stream)):
            return UNKNOWN
        rate_hz = self._runner.layouts[stream].rate_hz
        start = math.floor(write_at - artefact.BEFORE_S * rate_hz)
        stop = math.ceil(write_at + artefact.AFTER_S * rate_hz)
        others = [
            self._write_at(other, stream) - start
            for other in recent
            if other is not case and abs(other.written_s - case.written_s) < _NEIGHBOURS_S
        ]
        return self._find(
            self._runner.recent(stream, start, stop, self._columns),
            rate_hz,
            write_at - start,
            [at for at in others if at < write_at - start],
            self.expected_delay_s,
            [at for at in others if at > write_at - start],
        )

    def _measure(self, case: Case, recent: Sequence[Case]) -> mep.Mep | None:
        """Return None while the samples are still to come."""
        emg = self.config.emg
        if not (emg and self._muscle):
            return _UNMEASURED
        (stream, column), evidence = self._muscle, case.evidence
        rate_hz = self._runner.layouts[stream].rate_hz
        delay_s = evidence.delay_s if evidence.found else case.row.delay_ms / 1000
        first = next(other for other in recent if other.trial is case.trial)
        first_at, at = (self._write_at(each, stream) + delay_s * rate_hz for each in (first, case))
        if not (math.isfinite(first_at + at) and self._runner.is_unbroken(stream)):
            return None
        start = math.floor(first_at - mep.context_s(emg) * rate_hz)
        stop = math.ceil(at + (emg.mep_window_ms[1] / 1000 + _NEIGHBOURS_S) * rate_hz)
        emg_uv = self._runner.recent(stream, start, stop, [column])[:, 0]
        return mep.measure_mep(
            emg_uv, rate_hz, at - start, emg, self.config.mains_hz, first_at - start
        )
