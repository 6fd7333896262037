"""Runs a hot spot search: the intensity that the operator has chosen, and the MEPs at each spot."""

import math

from eegtrigd.session.io_interfaces import MeasuredPulse
from eegtrigd.session.remaining_trials import BlockRunner
from eegtrigd.session.stored_progress import BlockRun, Spot
from eegtrigd.session.threshold_hunt import LEAST_RESPONSE_UV
from eegtrigd.session.trial import Trial
from eegtrigd.session.trial_plan import BlockPlan


class SearchRunner(BlockRunner):
    """Runs a hot spot search. Its intensity and its spots are kept in `run`, which is stored."""

    def __init__(self, plan: BlockPlan, run: BlockRun) -> None:
        super().__init__(plan, run)
        # Each pulse that has not been measured yet, and its spot, by its permit's serial.
        self._unmeasured: dict[int, tuple[Trial, Spot]] = {}

    @property
    def has_begun(self) -> bool:
        """Has this run been armed? From then on, the dial and the coil's button are free."""
        return bool(self.run.spots)

    @property
    def intensity_pct(self) -> int | None:
        """The intensity of the next pulse, once the search has begun. None without a stimulator."""
        return self.run.dial_pct_mso and min(self.run.dial_pct_mso, self.cap_pct)

    def begin(self, start_pct: int | None) -> None:
        if not self.has_begun:
            self.run.spots.append(Spot(first_trial=self.run.first_trial))
            self.run.dial_pct_mso = self.run.tried_pct_mso = start_pct

    def new_spot(self, next_trial: int) -> int:
        """Count the pulses from that trial on for a new spot, and return the spot's number.

        A spot that has had no pulse stays in use.
        """
        if next_trial > self.run.spots[-1].first_trial:
            self.run.spots.append(Spot(first_trial=next_trial))
        return len(self.run.spots)

    def note_pulse(self, trial: Trial) -> None:
        """Note a pulse at the present spot, whether it was triggered or given by hand."""
        self._unmeasured[trial.serial] = trial, self.run.spots[-1]
        if trial.intensity_pct and self.run.tried_pct_mso:  # a rise must await its outcome
            self.run.tried_pct_mso = min(trial.intensity_pct, self.run.tried_pct_mso)

    def take_response(self, measured: MeasuredPulse) -> None:
        """Count a pulse's intensity as tried, and its MEP if the muscle was at rest."""
        if measured.serial not in self._unmeasured:
            return
        (trial, spot), outcome = self._unmeasured.pop(measured.serial), measured.outcome
        # On a rig that shows no artefact, only a response shows that a pulse came.
        has_response = outcome.delivered != 0 and outcome.mep_uv >= LEAST_RESPONSE_UV
        has_come = outcome.shows_stimulus or has_response
        if has_come and trial.intensity_pct and trial.intensity_pct <= self.cap_pct:
            self.run.tried_pct_mso = trial.intensity_pct
        if math.isfinite(outcome.mep_uv) and outcome.muscle_at_rest:
            spot.meps.append((measured.intensity_pct, round(outcome.mep_uv, 1)))
