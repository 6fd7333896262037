"""The part of a config that a comparison of estimators can use."""

from collections.abc import Callable

from eegtrigd.calibration.model import load_model
from eegtrigd.config.montage import Montage
from eegtrigd.config.schema import Calibration, Config, Delivery
from eegtrigd.config.trial import NO_INTENSITY
from eegtrigd.errors import ConfigError

_IN_PLACE_OF_MODEL_S = 60.0

Note = Callable[[str], None]


def comparable(config: Config, note: Note) -> Config:
    """Return one block that aims at a phase, waits for no device or cue, and fits its own model."""
    aiming = [
        block
        for block in config.firing_blocks()
        if any(one.target_phase_deg != "any" for one in config.in_block(block).full_conditions())
    ]
    if not aiming:
        raise ConfigError(
            "compare scores the phase, so it needs trials, and target_phase_deg cannot be `any`."
        )
    block = next((one for one in aiming if one.kind.is_in_statistics), aiming[0])
    flat = config.in_block(block)
    if config.blocks:
        note(f"Of the config's blocks, the trials of {block.name} were compared.")
    if flat.on_cue:
        note("A recording gives no cues, so the trials did not wait for any.")
    flat = flat.for_every_trial(NO_INTENSITY)
    update: dict[str, object] = {"stimulator": None, "on_cue": False, "delivery": Delivery()}
    if seconds := config.calibration_s():
        update["calibration"] = Calibration(seconds=seconds)
    return _without_model(flat.model_copy(update=update), note)


def _without_model(config: Config, note: Note) -> Config:
    """A model belongs to one estimator, so keep only its spatial filters."""
    if not (config.calibration and config.calibration.model):
        return config
    note(
        "A saved model suits one estimator only, so each was calibrated on the first "
        f"{_IN_PLACE_OF_MODEL_S:g} s. Set calibration.seconds for another length."
    )
    montages = [rhythm.montage for rhythm in config.all_rhythms()]
    if any(montage.fit for montage in montages):
        fits = load_model(config.calibration.model).fits
        montages[: len(fits)] = [
            Montage(weights=fit.weights) if montage.fit else montage
            for montage, fit in zip(montages, fits, strict=False)
        ]
    further = [
        rhythm.model_copy(update={"montage": montage})
        for rhythm, montage in zip(config.rhythms, montages[1:], strict=True)
    ]
    calibration = Calibration(seconds=_IN_PLACE_OF_MODEL_S)
    return config.model_copy(
        update={"calibration": calibration, "montage": montages[0], "rhythms": further}
    )
