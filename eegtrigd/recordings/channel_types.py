"""Each channel's type, from its role in the config, its unit, or else its label."""

import re

from eegtrigd.config.electrodes import matching_channels
from eegtrigd.config.schema import Config
from eegtrigd.sources.channels import MICROVOLTS

_MUSCLES = "APB|FDI|ADM|FCR|FCU|ECR|EDC|FDS|TA"
_BY_LABEL = {  # patterns for a label in capitals; the first that matches gives the type
    "eog": r".*EOG.*",
    "ecg": r".*E[CK]G.*",
    "emg": rf".*EMG.*|([LR][ _-]?)?({_MUSCLES})([ _-]?([LR]|LEFT|RIGHT))?",
    "stim": r"(TRIG(GERS?)?|STATUS|MARKERS?|STIM?|TTL|EVENTS?)[ _-]*\d*",
    "misc": r"(AUX|BIP|EXG|MISC|ACC|GYRO|RESP|GSR|TEMP|PHOTO|BATTERY|SAMPLE|PACKET).*|.*COUNTER",
}


def channel_types(config: Config, labels: list[str], units: list[str], is_aux: bool) -> list[str]:
    """Return mne's name for each type. Channels of no known kind in the main stream are EEG."""
    trigger = config.delivery.trigger_channel
    montages = (rhythm.montage for rhythm in config.all_rhythms())
    named_eeg = [name for one in montages for name in one.fixed_weights()]
    roles = {
        "eeg": [] if is_aux else named_eeg + (config.tep.channels if config.tep else []),
        "eog": config.eog.channels if config.eog else [],
        "emg": config.emg.channels if config.emg else [],
        "stim": [trigger] if trigger else [],
    }
    by_role = {
        column: kind
        for kind, names in roles.items()
        for name in names
        for column in matching_channels(name, labels)
    }
    return [
        by_role.get(column) or _guess(label, unit, "misc" if is_aux else "eeg")
        for column, (label, unit) in enumerate(zip(labels, units, strict=True))
    ]


def _guess(label: str, unit: str, otherwise: str) -> str:
    """Return a channel's type by its label. Without a voltage as its unit, it is stim or misc."""
    kinds = (kind for kind, words in _BY_LABEL.items() if re.fullmatch(words, label.upper()))
    kind = next(kinds, otherwise)
    return kind if unit == MICROVOLTS or kind == "stim" else "misc"
