"""The kernels' cache on disk. A stale, damaged or missing entry is compiled again."""

import ast
import atexit
import contextlib
import functools
import hashlib
import os
import pickle
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _CheckedFiles(IndexDataCacheFile):
    """Adds a checksum to numba's index and data files, since garbled code might still run."""

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only the next start's time
            super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # Two processes that compile at once can give the same data file to different signatures, so
        # each file also holds its own key.
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def _load_index(self) -> Any:
        return self._read_checked(self._index_path) or {}

    def _save_index(self, overloads: Any) -> None:
        self._write_checked(self._index_path, overloads)

    def _load_data(self, name: str) -> Any:
        return self._read_checked(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write_checked(self._data_path(name), data)

    def _checksum(self, path: str, content: bytes) -> bytes:
        """Hash the content, the file's name and numba's version, so that a wrong file fails."""
        return hashlib.sha256(f"{Path(path).name} {self._version}".encode() + content).digest()

    def _read_checked(self, path: str) -> Any:
        """Return the stored value, or None if the file is missing or damaged."""
        try:
            stored = Path(path).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(path, content) else None

    def _write_checked(self, path: str, value: Any) -> None:
        content = dumps(value)
        with self._open_for_write(path) as file:
            file.write(self._checksum(path, content) + content)


def cache_for(function: Callable[..., Any], kind: str) -> FunctionCache:
    """Return a cache that is keyed on all the source that the function can reach.

    numba's own key covers only the function's file, so numba would run a stale copy of an edited
    callee. That key also ignores NUMBA_BOUNDSCHECK. `kind` is "jit" for a kernel and "c" for a C
    function.
    """
    numba_cache_dir = numba.config.CACHE_DIR
    digest = _source_digest(Path(function.__code__.co_filename))
    checks = "-bounds" if numba.config.BOUNDSCHECK else ""
    numba.config.CACHE_DIR = str(_cache_root() / f"{kind}{checks}-{digest}")
    try:
        cache = FunctionCache(function)
    finally:
        numba.config.CACHE_DIR = numba_cache_dir
    name = f"{cache._impl.filename_base}-{digest}"  # numba may have fallen back on another folder
    cache._cache_file = _CheckedFiles(cache.cache_path, name, source_stamp=None)
    return cache


@functools.cache
def _source_digest(path: Path) -> str:
    """Return a hash of a file and of all that it imports, directly or indirectly."""
    reached, pending = set(), [path]
    while pending:
        if (source := pending.pop()) not in reached:
            reached.add(source)
            pending += _imported_files(source)
    return hashlib.sha256(b"".join(_read(source) for source in sorted(reached))).hexdigest()[:16]


@functools.cache
def _imported_files(path: Path) -> list[Path]:
    return _eegtrigd_imports(path) + ([] if path.is_relative_to(_PACKAGE) else _own_imports(path))


def _eegtrigd_imports(path: Path) -> list[Path]:
    """Return the files of eegtrigd that a file imports.

    This searches the text, since parsing every file would slow each start.
    """
    statement = r"^\s*(?:from|import) eegtrigd\b([\w.]*)(?: import (\([^)]*\)|.*))?"
    candidates = []
    for module, names in re.findall(statement, _read(path).decode(), re.MULTILINE):
        base = _PACKAGE.joinpath(*module.split("."))
        candidates += [base.with_suffix(".py"), base / "__init__.py"]
        for name in re.findall(r"\w+", names):
            candidates += [base / f"{name}.py", base / name / "__init__.py"]
    return [candidate for candidate in candidates if candidate.is_file()]


def _own_imports(path: Path) -> list[Path]:
    """Return the files that a plug-in's file imports from its own package or from beside it."""
    root = path.parent
    while (root / "__init__.py").exists():
        root = root.parent
    own_package = root / path.relative_to(root).parts[0]
    found = []
    for node in ast.walk(ast.parse(_read(path))):
        if isinstance(node, ast.Import):
            bases = [root.joinpath(*name.name.split(".")) for name in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = path.parents[node.level - 1] if node.level else root
            base = start.joinpath(*(node.module or "").split("."))
            bases = [base, *(base / name.name for name in node.names)]
        else:
            continue
        found += [file for base in bases for file in (Path(f"{base}.py"), base / "__init__.py")]
    # An installed plug-in shares its folder with libraries such as numpy, which are not followed.
    is_among_libraries = root.name in ("site-packages", "dist-packages")
    return [
        file
        for file in found
        if file.is_file()
        and (not is_among_libraries or file.is_relative_to(own_package) or file.parent == root)
    ]


@functools.cache
def _read(path: Path) -> bytes:
    return path.read_bytes()


@functools.cache
def _cache_root() -> Path:
    """Return a writable folder: numba needs one even to read a ready cache."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for choice in (os.environ.get("NUMBA_CACHE_DIR"), f"{user_cache}/eegtrigd"):
        with contextlib.suppress(OSError):
            if choice:
                Path(choice).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=choice).close()
                return Path(choice)
    scratch = tempfile.mkdtemp(prefix="eegtrigd-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    return Path(scratch)
