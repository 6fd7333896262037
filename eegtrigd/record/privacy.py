"""Takes what identifies a lab's machines out of messages that go into a report or an export."""

import re
from collections.abc import Iterator
from typing import Any

from eegtrigd.config.schema import without_private_keys
from eegtrigd.record.session_folder import SessionFolder

_HIDDEN = "[private]"
_LEAST_CHARACTERS = 4  # a shorter value would be found inside ordinary words
_PATTERNS = {
    r"(?<![\w.])/dev/[^\s,;()]*[\w]": "[port]",
    r"\bftdi://\S*[\w]": "[port]",
    r"(?<![\w.])\d{1,3}(\.\d{1,3}){3}(:\d+)?(?!\.?\d)": "[address]",
    # How a stream describes itself.
    r"\bsource_id [^,)]+": f"source_id {_HIDDEN}",
    r"(?<=Hz, on )[^,)]+|(?<=irregular, on )[^,)]+|(?<=text, on )[^,)]+": _HIDDEN,
    r"(?<![\w.\]])/([^\s/]+/)+(?=[^\s/])": "",  # a path keeps only its last part
}


def without_private_facts(message: str, session: SessionFolder) -> str:
    """Return a message without ports, addresses, serial numbers, codes and folders."""
    metadata = session.metadata
    # Folders may have spaces in their names, so the known ones are taken out first.
    for path in filter(None, (session.path.absolute(), metadata.recording, metadata.resumed_from)):
        if (folder := str(path).rpartition("/")[0]).count("/") > 1:
            message = message.replace(f"{folder}/", "")
    for pattern, replacement in _PATTERNS.items():
        message = re.sub(pattern, replacement, message)
    config = metadata.config | {"participant": None, "outlets": None}  # these are meant to be seen
    values = {*_texts_in(config)} - {*_texts_in(without_private_keys(config))}
    values |= {each.usb_serial for each in metadata.ports.values()}
    for value in sorted(values, key=len, reverse=True):
        if len(value) >= _LEAST_CHARACTERS:
            message = re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", _HIDDEN, message)
    return message


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)
