import time

import pytest

from eegtrigd import progress
from eegtrigd.errors import EegtrigdError
from eegtrigd.small_files import read_small


def test_slow_work_says_how_far_it_is_and_quick_work_says_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_AFTER_S", 60)
    with progress.printed("Starting"):
        progress.note("Reading", 0.1)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_FIRST_AFTER_S", 0.01)
    monkeypatch.setattr(progress, "_EVERY_S", 0.01)
    with progress.printed("Starting"):
        progress.note("Reading", 0.5)
        deadline_s = time.monotonic() + 30
        while "Reading: 50 % ..." not in capsys.readouterr().err:
            assert time.monotonic() < deadline_s
            time.sleep(0.01)


def test_a_file_that_ought_to_be_small_has_a_limit(tmp_path):
    (tmp_path / "header").write_bytes(bytes(10**6 + 1))
    assert len(read_small(tmp_path / "header", 2)) == 10**6 + 1
    with pytest.raises(EegtrigdError, match="over 1 MB"):
        read_small(tmp_path / "header", 1)
