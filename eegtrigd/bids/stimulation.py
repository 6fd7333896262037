"""What a run's eeg.json says about the stimulation."""

from typing import Any

from eegtrigd.config.schema import Config, without_private_keys
from eegtrigd.record.session_folder import SessionFolder

_ONLY_IF_OWN = ("catch_share", "max_expected_error_deg", "best_moment_within_s")


def task_description(session: SessionFolder) -> str:
    low_hz, high_hz = session.config.band_hz
    rhythm = f"the {low_hz:g} to {high_hz:g} Hz rhythm of the EEG, by eegtrigd"
    if session.metadata.stimulated:
        return f"Transcranial magnetic stimulation, triggered in real time on {rhythm}."
    kind = "A replay" if session.metadata.kind == "replay" else "A dry run"
    return f"{kind}: moments were chosen on {rhythm}, but no stimulus was given at them."


def describe_stimulation(session: SessionFolder) -> dict[str, Any]:
    """BIDS has no fields for TMS, so these are our own."""
    config, metadata = session.config, session.metadata
    return {
        "Type": "TMS",
        "Stimulated": metadata.stimulated,
        "Stimulator": config.stimulator.kind if config.stimulator else "n/a",
        "MotorThresholdPercentMSO": metadata.threshold_pct_mso or "n/a",
        "Thresholds": [
            {"block": run.name, "outcome": run.outcome} | run.threshold.model_dump(mode="json")
            for run in metadata.blocks
            if run.threshold
        ],
        "Conditions": _conditions(config),
        "Seed": metadata.seed,
        "SettingsAtStart": without_private_keys(metadata.config),
    }


def _conditions(config: Config) -> list[dict[str, Any]]:
    """Return each condition with what it inherits filled in."""
    described = []
    for block in config.firing_blocks():
        flat = config.in_block(block)
        for condition in flat.full_conditions():
            omitted = {key for key in _ONLY_IF_OWN if getattr(condition, key) == getattr(flat, key)}
            if not flat.conditions:  # it has no end
                omitted.add("trials")
            keys = condition.model_dump(mode="json", exclude_none=True, exclude=omitted)
            described.append({"block": block.name, "refractory_s": flat.refractory_s} | keys)
    return described
