"""Checks that what the config names exists: channels, the model and the stimulator's port."""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegtrigd.config.electrodes import find_channel, matching_channels
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig.check.finding import Finding, failure, ok_or_warning
from eegtrigd.stimulators.registry import check_stimulator_present

if TYPE_CHECKING:
    from eegtrigd.calibration.model import Model

_LEAST_BUFFER_BYTES = 3_000_000  # about a second of 64 channels at 5 kHz


def missing_channels(
    config: Config, labels: Sequence[str], aux_labels: Sequence[str] | None
) -> Iterator[Finding]:
    """Yield a failure for each channel of the config that does not match exactly one label.

    If `aux_labels` is None, meaning unknown, only the montages' channels are checked.
    """
    montages = [rhythm.montage for rhythm in config.all_rhythms()]
    labels_by_name = {
        name: labels
        for montage in montages
        for name in [*montage.fixed_weights(), *montage.channels]
    }
    labels_by_name |= dict.fromkeys(config.tep.channels if config.tep else [], labels)
    if aux_labels is not None:
        gate_names = [name for gate in (config.eog, config.emg) if gate for name in gate.channels]
        for name in filter(None, [*gate_names, config.delivery.trigger_channel]):
            is_aux = matching_channels(name, aux_labels)
            labels_by_name.setdefault(name, aux_labels if is_aux else [*labels, *aux_labels])
    for name, candidates in labels_by_name.items():
        try:
            find_channel(name, candidates)
        except ConfigError as error:
            yield failure("channels", error)


def check_stimulator(config: Config, must_be_there: bool) -> Iterator[Finding]:
    """Check that the stimulator's port exists, without opening it.

    Unless `must_be_there`, a missing port is only a warning, because a config may be checked away
    from its rig.
    """
    if not (config.stimulator and config.stimulator.port):
        return
    try:
        check_stimulator_present(config)
        yield Finding("port", f"{config.stimulator.port} is there, and this user may open it")
    except EegtrigdError as error:
        warning = Finding("port", "the stimulator cannot be reached from here", str(error))
        yield failure("port", error) if must_be_there else warning


def check_saved_model(config: Config) -> Generator[Finding, None, "Model | None"]:
    """Yield findings about the config's saved model, and return the model if it fits."""
    if not (config.calibration and config.calibration.model):
        return None
    # This import loads numba and scipy, which would slow down the check of a config with no model.
    from eegtrigd.calibration.model import check_model, load_model, model_warnings

    try:
        model = load_model(config.calibration.model)
        check_model(model, config)
    except EegtrigdError as error:
        yield failure("model", error)
        return None
    yield Finding("model", f"fits this config, for a stream at {model.rate_hz:g} Hz")
    for warning in model.warnings:
        yield Finding("model", "its calibration gave a warning", warning)
    for warning in model_warnings(model, config):
        yield Finding("model", "it may not be this session's", warning)
    return model


def check_receive_buffer(config: Config, root: Path = Path("/")) -> Iterator[Finding]:
    """Check that Linux can hold a UDP amplifier's packets through a stall. `root` holds /proc."""
    if not any(one and one.kind != "lsl" for one in (config.stream, config.aux_stream)):
        return
    with contextlib.suppress(OSError):
        most_bytes = int((root / "proc/sys/net/core/rmem_max").read_text())
        yield ok_or_warning(
            "buffer",
            f"Linux keeps up to {most_bytes / 1e6:.1f} MB of the amplifier's packets",
            most_bytes >= _LEAST_BUFFER_BYTES,
            "A short stall would lose samples. Put `net.core.rmem_max = 10000000` in "
            "/etc/sysctl.d/eegtrigd.conf, and run `sudo sysctl --system`.",
        )
