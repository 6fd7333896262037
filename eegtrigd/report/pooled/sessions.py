"""Which sessions a list of folders holds, whose they are, and which trials `--exclude` drops."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.session_folder import SessionFolder, open_folder, whole_sessions

_SPAN = re.compile(r"([0-9]{1,7})(?:-([0-9]{1,7}))?")
_USAGE = "Give trial numbers such as 3,7,10-12, and with several sessions NAME:3,7."


@dataclass(frozen=True)
class NamedSession:
    """A session given on the command line, with a unique name and its participant."""

    name: str  # the name of its last folder, with as many parents as make it unique
    participant: str
    folder: SessionFolder  # the last of its folders
    paths: list[Path]  # all its folders, resolved

    def is_named(self, name: str) -> bool:
        """Return whether a name in `--exclude` means this session, its participant or a folder."""
        known = {self.name, self.participant, *(path.name for path in self.paths)}
        return name in known or Path(name).resolve() in self.paths


def find_sessions(paths: Sequence[Path]) -> list[NamedSession]:
    """Return the sessions that these folders belong to, each once.

    A folder that another was resumed from belongs to that other folder's session.
    """
    chains: dict[Path, list[SessionFolder]] = {}
    for path in paths:
        chain = [open_folder(path)]
        with suppress(EegtrigdError):  # the session's own report says which folder is missing
            chain = chain[0].with_earlier()
        chains[path.resolve()] = chain
    last_by_first: dict[Path, Path] = {}
    chains = {chain[-1].path.resolve(): chain for chain in whole_sessions(chains.values())}
    for last, chain in chains.items():
        if (other := last_by_first.setdefault(chain[0].path.resolve(), last)) != last:
            raise ConfigError(
                f"{other} and {last} both go on from {chain[0].path}, whose trials would count "
                "twice. Name only one of them."
            )
    names = _unique_names(list(chains))
    codes = [chain[-1].metadata.participant for chain in chains.values()]
    return [
        NamedSession(
            name,
            code or (f"{name} (folder)" if name in codes else name),
            chain[-1],
            [folder.path.resolve() for folder in chain],
        )
        for name, code, chain in zip(names, codes, chains.values(), strict=True)
    ]


def _unique_names(paths: list[Path]) -> list[str]:
    """Name each path by its last component, with as many parents as make the name unique."""
    depths = [1] * len(paths)
    while True:
        names = [str(Path(*path.parts[-depth:])) for path, depth in zip(paths, depths, strict=True)]
        uses = Counter(names)
        if len(uses) == len(names):
            return names
        depths = [
            depth + 1 if uses[name] > 1 else depth
            for name, depth in zip(names, depths, strict=True)
        ]


def read_exclusions(texts: Sequence[str], sessions: list[NamedSession]) -> dict[str, set[int]]:
    """Return the trials to drop, by the session's name."""
    excluded: dict[str, set[int]] = {session.name: set() for session in sessions}
    for text in texts:
        name, _, numbers = text.rpartition(":")
        meant = [session for session in sessions if not name or session.is_named(name)]
        if len(meant) != 1:
            listed = ", ".join(session.name for session in sessions)
            raise ConfigError(
                f"--exclude {text} must name one session of these: {listed}. {_USAGE}"
            )
        for item in re.split(r"\s*,\s*|\s+", numbers.strip()):
            span = _SPAN.fullmatch(item)
            if not span or int(span[1]) > int(span[2] or span[1]):
                raise ConfigError(f"--exclude {text} cannot be read at '{item}'. {_USAGE}")
            excluded[meant[0].name].update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return excluded
