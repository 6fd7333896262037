"""The rules that stop a session until the operator has checked the rig."""

from eegtrigd.outcome.mep_flaw_kinds import Flaw
from eegtrigd.session.dose_guard import DoseGuard
from eegtrigd.session.remaining_trials import BlockRunner
from eegtrigd.session.threshold_hunt import HuntResponse, HuntRunner
from eegtrigd.session.trial import Outcome, Trial

# The session stops after this many in a row.
MAX_UNDELIVERED = 3  # trials that were not delivered, where delivery is required
MAX_NOISY = 3  # a hunt's pulses whose EMG was too noisy
MAX_REPEATS = 10  # a hunt's pulses that did not count, for any reason
# A hunt stops after this many flawed MEPs, in a row or not. Flaws mostly affect hits, so the
# misses between them would drive the hunt upwards.
MAX_FLAWED = 3


class StopRules:
    """Checks each intensity with the dose guard, and counts the pulses that fail."""

    def __init__(self, cap_pct: int) -> None:
        self.guard = DoseGuard(cap_pct)
        # The hunt that the guard is set up for, and that hunt's start_pct_mso at the time.
        self._guarded: tuple[HuntRunner, int] | None = None
        self.reset()

    def reset(self) -> None:
        """Clear the reason and the counts, once the operator has seen why the session stopped."""
        self.reason = ""  # why the session must stop; empty while it may go on
        self._undelivered = self._noisy = self._repeats = self._flawed = 0

    def allows(self, runner: BlockRunner, intensity_pct: int | None) -> bool:
        """Return whether the stimulator may be set to this. If not, `reason` says why."""
        hunt = runner if isinstance(runner, HuntRunner) else None
        if hunt and self._guarded != (hunt, hunt.start_pct):
            # Once a hunt has begun, a new start must not make the guard forget its pulses.
            is_same_hunt = self._guarded is not None and self._guarded[0] is hunt
            if not (is_same_hunt and hunt.has_begun):
                self._begin_guarding(hunt)
        objection = self.guard.objection(intensity_pct, chosen_by_daemon=bool(hunt))
        if objection is None:
            return True
        self.reason = f"The next pulse, at {intensity_pct} %, is withheld. {objection.value}"
        if hunt:
            hunt.discard_last_misses()
            self._begin_guarding(hunt)  # `reason` holds all pulses back until the next `arm`
        return False

    def note(self, runner: BlockRunner, trial: Trial, outcome: Outcome) -> None:
        """Count a trial that the runner has just judged, and set `reason` if a limit is reached."""
        if isinstance(runner, HuntRunner) and runner.latest and trial.intensity_pct:
            self.guard.note_pulse(
                trial.intensity_pct,
                stimulated=outcome.shows_stimulus,
                responded=runner.shows_response(outcome),
                is_hit=runner.latest is HuntResponse.HIT,
            )
            self._count_repeats(runner.latest)
            self._count_flaw(outcome.mep_flaw)
        is_missed = outcome.delivered == 0 and runner.plan.config.delivery.required
        self._undelivered = self._undelivered + 1 if is_missed else 0
        if self._undelivered >= MAX_UNDELIVERED:
            what = "pulses in a row were not delivered"
            if trial.train_pulses > 1:
                what = (
                    "trains in a row were not delivered whole. Bad or late EEG and a closed gate "
                    "end a train, and `eegtrigd status` lists those under withheld"
                )
            self.reason = (
                f"{MAX_UNDELIVERED} {what}. Check that the stimulator is enabled and has time to "
                "recharge, and its trigger cable."
            )

    def _count_repeats(self, response: HuntResponse) -> None:
        has_counted = response in (HuntResponse.HIT, HuntResponse.MISS)
        self._repeats = 0 if has_counted else self._repeats + 1
        self._noisy = self._noisy + 1 if response is HuntResponse.NOISY else 0
        if self._repeats >= MAX_REPEATS or self._noisy >= MAX_NOISY:
            self.reason = (
                f"{self._repeats} pulses in a row did not count towards the threshold. "
                f"{response.value}"
            )

    def _count_flaw(self, flaw: Flaw | None) -> None:
        if flaw is not None:
            self._flawed += 1
        if flaw and self._flawed >= MAX_FLAWED:
            self.reason = f"{MAX_FLAWED} MEPs of this hunt could not be measured. {flaw.advice}"

    def _begin_guarding(self, hunt: HuntRunner) -> None:
        """Start the guard from the intensity that the operator last allowed for this hunt.

        A resumed hunt has already used part of what the guard allows, so the guard is given its
        responses since then.
        """
        self._guarded = (hunt, hunt.start_pct)
        self._flawed = 0
        self.guard.allow_from(hunt.allowed_from_pct)
        stimulated = not hunt.run.hits_unconfirmed
        for intensity_pct, is_hit in hunt.responses_since_allowed():
            self.guard.note_pulse(
                intensity_pct, stimulated=stimulated, responded=is_hit, is_hit=is_hit
            )
