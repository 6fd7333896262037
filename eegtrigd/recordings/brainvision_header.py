"""The two text files of a BrainVision recording: its header and its markers."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from eegtrigd.recordings.reading import UnreadableError, beside, decoded, number
from eegtrigd.recordings.recording import Annotation

_MARKER = re.compile(r"mk\d+\s*=([^,]*),([^,]*),\s*(\d+)\s*(?:,\s*(\d*)\s*(?:,.*)?)?", re.I)


class VhdrChannel(NamedTuple):
    label: str
    resolution: float
    unit: str


class VhdrHeader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._sections: dict[str, dict[str, str]] = {}
        entries: dict[str, str] = {}
        for line in map(str.strip, decoded(path.read_bytes()).splitlines()):
            if line.lower() == "[comment]":  # free text from here on
                break
            if line.startswith("["):
                entries = self._sections.setdefault(line.strip("[]").lower(), {})
            elif "=" in line and not line.startswith(";"):
                key, _, value = line.partition("=")
                entries[key.strip().lower()] = value.strip()
        if "common infos" not in self._sections:
            raise UnreadableError("it is not a BrainVision header")

    def text(self, key: str, default: str = "", section: str = "common infos") -> str:
        return self._sections.get(section, {}).get(key.lower()) or default

    def number(self, key: str, default: str = "", section: str = "common infos") -> float:
        """Return a value that may be zero only if it has a default."""
        value = number(self.text(key, default, section))
        if not (value >= 0 if default else value > 0):
            raise UnreadableError(f"its header gives no usable {key}")
        return value

    def channels(self) -> list[VhdrChannel]:
        return [self._channel(at + 1) for at in range(int(self.number("NumberOfChannels")))]

    def _channel(self, position: int) -> VhdrChannel:
        entry = self.text(f"Ch{position}", section="channel infos")
        if not entry:
            raise UnreadableError(f"its header does not describe channel {position}")
        label, _, resolution, unit, further, *_ = map(str.strip, f"{entry},,,,".split(","))
        if re.fullmatch(r"-?\d+", resolution) and re.fullmatch(r"\d+([eE][-+]?\d+)?", unit):
            resolution, unit = f"{resolution}.{unit}", further  # a decimal comma
        if not abs(step := number(resolution or "1")) > 0:
            raise UnreadableError(f"its header gives no usable resolution for channel {position}")
        return VhdrChannel(label.replace(r"\1", ","), step, unit or "uV")

    def companion(self, key: str, *endings: str) -> Path | None:
        """Return the file that `key` names, or else the one that was renamed with the header."""
        named = self.text(key).replace("$b", self.path.stem)
        name = PureWindowsPath(named).name
        if name and (found := beside(self.path, named) or beside(self.path, name)):
            return found
        for ending in endings:
            if found := beside(self.path, self.path.stem + ending):
                if name:
                    self.warnings.append(f"{name} is not there, so {found.name} was read instead.")
                return found
        return None

    def events(self, rate_hz: float) -> list[Annotation]:
        path = self.companion("MarkerFile", ".vmrk")
        if path is None:
            if named := self.text("MarkerFile"):
                self.warnings.append(
                    f"{named} is not there, so the recording's markers and pauses are unknown. "
                    "Put it beside the header."
                )
            return []
        *lines, last = decoded(path.read_bytes()).replace("\r", "\n").split("\n")
        # A writer that was killed can leave half a marker, whose position may lack digits.
        lines.append(last if last.count(",") >= 3 else last[:2])
        found = [_MARKER.fullmatch(line.strip()) for line in lines if line[:2].lower() == "mk"]
        if damaged := found.count(None):
            self.warnings.append(f"{damaged} of the markers in {path.name} cannot be read.")
        return [
            Annotation(
                max(0, int(match[3]) - 1) / rate_hz,
                int(match[4] or 0) / rate_hz,
                f"{match[1]}/{match[2]}".replace(r"\1", ","),
            )
            for match in filter(None, found)
        ]
