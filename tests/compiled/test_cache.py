import ctypes
import errno
from pathlib import Path

import pytest

from eegtrigd.compiled import cache, kernels
from eegtrigd.engine import loop
from eegtrigd.engine.decision import guard


def add_a_constant(value: int) -> int:
    return value + 0x1234567


def start(kind):
    """Return the result of a fresh kernel or C function, and whether it came from the cache."""
    function = kernels.kernel(add_a_constant)
    if kind == "kernel":
        return function(1), bool(function.stats.cache_hits)
    call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(kernels.c_address(function))
    return call(1), bool(kernels._c_function(function).cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_cache_root", lambda: tmp_path)
    return tmp_path


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbled": lambda content: content[::-1],
    "other machine code": lambda content: content.replace(b"\x67\x45\x23\x01", bytes(4)),
}


@pytest.mark.parametrize("kind", ["kernel", "C function"])
def test_a_damaged_cache_is_rebuilt(folder, kind):
    assert start(kind) == (0x1234568, False)
    cases = [(suffix, damage) for suffix in ("nbi", "nbc") for damage in DAMAGE]
    cases.remove(("nbi", "other machine code"))
    for suffix, damage in cases:
        (path,) = folder.rglob(f"*.{suffix}")
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
        assert start(kind) == (0x1234568, False), (suffix, damage)
        assert start(kind) == (0x1234568, True), (suffix, damage)


def test_code_for_another_signature_is_not_run(folder):
    start("kernel")
    (index,) = folder.rglob("*.nbi")
    for_integers = index.read_bytes()
    index.unlink()  # a second process finds no index before the first has saved one
    kernels.kernel(add_a_constant)(0.5)
    index.write_bytes(for_integers)
    assert start("kernel") == (0x1234568, False)


def test_a_full_disk_does_not_stop_a_kernel(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert start("kernel") == (0x1234568, False)


def test_an_edit_to_a_distant_callee_changes_the_loops_cache_key(monkeypatch):
    digest, read = cache._source_digest.__wrapped__, cache._read
    before = digest(Path(loop.__file__))
    assert before in loop.run_loop.stats.cache_path
    edited = {Path(guard.__file__): b"# edited"}
    monkeypatch.setattr(cache, "_read", lambda path: read(path) + edited.get(path, b""))
    assert digest(Path(loop.__file__)) != before


def test_without_a_writable_cache_a_temporary_one_serves(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "numba"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    root = cache._cache_root.__wrapped__()
    assert root.is_dir() and tmp_path not in root.parents


@pytest.mark.parametrize("folder", ["site-packages", "checkout"])
@pytest.mark.parametrize(
    ("statement", "helper"),
    [
        ("from .parts.gains import GAIN", "mine/parts/gains.py"),
        ("from . import gains", "mine/gains.py"),
        ("import mine.parts.gains", "mine/parts/gains.py"),
        ("from mine.parts import GAIN", "mine/parts/__init__.py"),
        ("from gains import GAIN", "gains.py"),
    ],
)
def test_an_edit_to_a_plugins_helper_changes_its_cache_key(tmp_path, folder, statement, helper):
    digests = set()
    for gain in (1, 2):
        root = tmp_path / str(gain) / folder
        (root / "mine/parts").mkdir(parents=True)
        (root / "mine/__init__.py").touch()
        (root / helper).write_text(f"GAIN = {gain}")
        (root / "mine/estimator.py").write_text(statement)
        digests.add(cache._source_digest(root / "mine/estimator.py"))
    assert len(digests) == 2
