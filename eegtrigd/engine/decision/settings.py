"""The settings that can change while the loop runs and that belong to no single trial."""

from eegtrigd.compiled.kernels import Struct
from eegtrigd.config.schema import Config
from eegtrigd.engine.decision.guard import Limits, set_up_limits


class BodyGateLimits(Struct):
    """The amplitude limit of an EOG or EMG gate, and for how long it must have been kept."""

    limit_uv: float
    hold_s: float


class LoopSettings(Struct):
    """The config's values that Python can send to the running loop in one command."""

    limits: Limits
    max_sample_age_s: float
    delay_s: float  # from the write to the stimulus, as the EEG's time stamps see it
    eyes: BodyGateLimits
    muscles: BodyGateLimits


def build_settings(config: Config) -> LoopSettings:
    settings = LoopSettings.new(
        max_sample_age_s=config.safety.max_sample_age_ms / 1000, delay_s=config.delay_ms / 1000
    )
    set_up_limits(settings.limits, config.safety)
    for gate_limits, section in ((settings.eyes, config.eog), (settings.muscles, config.emg)):
        if section:
            gate_limits.limit_uv, gate_limits.hold_s = (
                section.max_amplitude_uv,
                section.hold_ms / 1000,
            )
    return settings
