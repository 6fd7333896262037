"""What to do next time, given what this session already has."""

import numpy as np

from eegtrigd.config.trial import Sweep
from eegtrigd.report.findings import Findings
from eegtrigd.report.session.groups import BlockData
from eegtrigd.report.statistics.accuracy import ENOUGH_TRUE_PHASES
from eegtrigd.report.text.wording import counted


def for_true_phase(findings: Findings) -> str:
    if findings.metadata.kind == "replay" and not findings.metadata.stimulated:
        return "The true phase needs a recording with longer clean stretches."
    if not findings.metadata.stimulated:
        return "The true phase needs longer clean stretches: check the electrodes."
    catches = findings.count("catch")
    planned = [one for stage in findings.stages for one in stage.planned_conditions]
    if not catches and not any(one.catch_share for one in planned):
        return "For the true phase, set catch_share or make a dry run."
    true = int(np.isfinite(findings.eeg.phases.true_rad[findings.counted]).sum())
    remedy = "lengthen refractory_s, or check the electrodes"
    if 2 * true >= catches:
        remedy = "raise catch_share, or run more trials"
    return (
        f"Of {counted(catches, 'catch trial')}, {true} had a true phase, and the verdict needs "
        f"{ENOUGH_TRUE_PHASES}: {remedy}."
    )


def for_best_phase(stage: BlockData) -> str:
    targets = [group.plan.target_phase_deg for group in stage.groups if group.plan]
    if any(isinstance(target, str | Sweep) for target in targets):
        return "more trials away from the fixed targets would settle it"
    return "a random condition would settle it"


def for_predicted_error(findings: Findings) -> str:
    if findings.config.calibration or findings.session.model_path():
        return "No scored trial has a predicted error."
    return "No error was predicted: that needs calibration."


def for_delay(findings: Findings, measured_ms: float) -> str:
    if findings.config.delivery.follow_delay:
        return f"Start from delay_ms: {max(measured_ms, 0):.1f}, so that it is right at once."
    if abs(findings.parts[-1].folder.last_config().delay_ms - measured_ms) < 1:
        return "It was put right during the session."
    return f"Set delay_ms to {max(measured_ms, 0):.1f}, or switch on delivery.follow_delay."
