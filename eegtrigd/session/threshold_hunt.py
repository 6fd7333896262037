"""Runs a threshold hunt: which pulses count as evidence, and which intensity comes next."""

import math
from collections.abc import Sequence
from enum import Enum

from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.session.remaining_trials import BlockRunner
from eegtrigd.session.stored_progress import BlockRun, FoundThreshold
from eegtrigd.session.threshold_estimator import MAX_RISE_PCT, ThresholdEstimator
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.session.trial_plan import BlockPlan

# How large the EMG before a pulse may be, peak to peak, as a share of the criterion.
_NOISE_SHARE_AT_REST, _NOISE_SHARE_IF_ACTIVE = 0.6, 0.8
LEAST_RESPONSE_UV = 50  # a miss with a larger MEP can still show that a resting muscle responded


class HuntResponse(Enum):
    """What a hunt's pulse showed. For a pulse that does not count, the value says what to check."""

    HIT = "hit"
    MISS = "miss"
    UNDELIVERED = "They were not delivered. Check the stimulator and its trigger cable."
    UNCONFIRMED = "Nothing shows that they were delivered. Check that the stimulator clicks."
    UNMEASURED = "Their MEPs could not be measured. Check the EMG leads, and for lost samples."
    WRONG_TONE = "The muscle must be at rest, or tense if the hunt is `active`."
    NOISY = (
        "The EMG is too noisy for the criterion, so its noise could pass for an MEP. Check the "
        "electrodes and the ground, or raise threshold.criterion_uv in a new session."
    )


def greatest_noise_uv(keys: ThresholdHunt) -> float:
    """Return the most EMG noise, peak to peak, with which a pulse of this hunt still counts."""
    share = _NOISE_SHARE_IF_ACTIVE if keys.active else _NOISE_SHARE_AT_REST
    return share * keys.mep_criterion_uv()


class HuntRunner(BlockRunner):
    """Runs a threshold hunt. Its responses are kept in `run`, which is stored after every pulse."""

    def __init__(self, plan: BlockPlan, run: BlockRun) -> None:
        super().__init__(plan, run)
        self.latest: HuntResponse | None = None  # the response to the last pulse that was judged
        self._latest_pct: int | None = None  # that pulse's intensity
        self._unproven_rise_pct: int | None = None  # the next intensity, while no pulse has counted
        self._estimator = ThresholdEstimator(self.run.responses)

    @property
    def keys(self) -> ThresholdHunt:
        """The hunt's section of the config."""
        kind = self.plan.block.kind
        assert isinstance(kind, ThresholdHunt)
        return kind

    @property
    def start_pct(self) -> int:
        """The first pulse's intensity. `Study` fills in the run's from the search before it."""
        start_pct = self.keys.start_pct_mso or self.run.start_pct_mso
        assert start_pct
        # The run's start is fixed by the first pulse, so an edit before resuming cannot raise it.
        return min(start_pct, self.run.start_pct_mso or start_pct)

    @property
    def has_begun(self) -> bool:
        """Has a pulse been given, so that the start no longer matters?"""
        return self.run.pulses_judged > 0 or self.last is not None

    @property
    def needs_outcomes(self) -> bool:
        return True

    @property
    def trials_left(self) -> int:
        return self.keys.pulses - len(self.run.responses)

    def upcoming(self, count: int) -> Sequence[int]:
        return range(len(self.run.responses), self.keys.pulses)[:count]

    @property
    def allowed_from_pct(self) -> int:
        """The intensity at which the operator last let the hunt begin, or go on after a stop."""
        return min(self.run.stopped_pct_mso or self.start_pct, self.cap_pct)

    def responses_since_allowed(self) -> list[tuple[int, bool]]:
        """Return the counted responses since the hunt began, or since the guard last stopped it."""
        return self.run.responses[self.run.responses_at_stop :]

    def next_pct(self) -> int:
        """Return the intensity of the next pulse. The dose guard has yet to check it."""
        if self.responses_since_allowed():
            return self._estimator.next_pct(self.cap_pct)
        return min(self._unproven_rise_pct or self.allowed_from_pct, self.cap_pct)

    def judge(self, trial: Trial, outcome: Outcome) -> None:
        """Classify a pulse's outcome, and count the pulse if it is a hit or a miss."""
        run, intensity_pct = self.run, trial.intensity_pct
        run.pulses_judged += 1
        if intensity_pct is None:  # a dry run: count a miss, so the hunt ends with no threshold
            self._count(self.start_pct, is_hit=False)
            return
        self.latest, self._latest_pct = self._response(outcome), intensity_pct
        if self.latest is HuntResponse.HIT:
            run.hits_unconfirmed = not outcome.shows_stimulus
        if self.latest in (HuntResponse.HIT, HuntResponse.MISS):
            self._count(intensity_pct, is_hit=self.latest is HuntResponse.HIT)
        elif self.latest is HuntResponse.UNCONFIRMED and not run.responses:
            # The pulse does not count as a miss. But on a rig that shows no sign of a stimulus,
            # only an MEP can prove delivery, so the intensity must rise.
            self._unproven_rise_pct = intensity_pct + MAX_RISE_PCT

    def shows_response(self, outcome: Outcome) -> bool:
        """Did the muscle respond to the pulse just judged, even if below a large criterion?"""
        if self.latest is HuntResponse.MISS and not self.keys.active:
            return outcome.mep_uv > max(LEAST_RESPONSE_UV, outcome.noise_uv / _NOISE_SHARE_AT_REST)
        return self.latest is HuntResponse.HIT

    def restore_trial(self, planned: int, outcomes: list[Outcome]) -> None:
        """Do nothing: `run` has every pulse that was judged, and any other is given again."""

    def discard_last_misses(self) -> None:
        """Forget the misses since the last hit, and go on from the last intensity given.

        The operator has been asked to check the rig, and a fault there may have caused the misses.
        """
        responses = self.run.responses
        last_counted_pct = responses[-1][0] if responses else None
        self.run.stopped_pct_mso = self._latest_pct or last_counted_pct
        while responses and not responses[-1][1]:
            responses.pop()
        self.run.responses_at_stop, self._unproven_rise_pct = len(responses), None
        self._estimator = ThresholdEstimator(self.run.responses)

    def conclude(self) -> None:
        found = self._estimator.result(self.cap_pct)
        self.run.threshold = FoundThreshold(
            pct_mso=round(found.pct_mso, 1) if found else None,
            interval_pct_mso=found.interval_pct_mso if found else None,
            doubt=self._estimator.doubt(found) if found else self._estimator.why_none(self.cap_pct),
        )

    def _response(self, outcome: Outcome) -> HuntResponse:
        if outcome.delivered == 0:
            return HuntResponse.UNDELIVERED
        if not math.isfinite(outcome.mep_uv):
            return HuntResponse.UNMEASURED
        if outcome.muscle_at_rest == self.keys.active:  # relaxed if active, or tense if resting
            return HuntResponse.WRONG_TONE
        if not outcome.noise_uv <= greatest_noise_uv(self.keys):  # NaN counts as noisy
            return HuntResponse.NOISY
        if outcome.mep_uv > self.keys.mep_criterion_uv():
            return HuntResponse.HIT
        # If even the last hit had no other sign of its stimulus, a miss needs none either.
        if outcome.shows_stimulus or self.run.hits_unconfirmed:
            return HuntResponse.MISS
        return HuntResponse.UNCONFIRMED

    def _count(self, intensity_pct: int, *, is_hit: bool) -> None:
        self.run.responses.append((intensity_pct, is_hit))
        self._estimator.add(intensity_pct, is_hit)
