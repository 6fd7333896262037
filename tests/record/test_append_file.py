import subprocess
import sys

from eegtrigd.record.append_file import RestorableFile

FULL_DISK = """
import pathlib, resource, sys
from eegtrigd.record.append_file import RestorableFile
table = RestorableFile(pathlib.Path(sys.argv[1]), "head\\n")
resource.setrlimit(resource.RLIMIT_FSIZE, (8, resource.RLIM_INFINITY))
for row in ("first\\n", "second\\n"):
    try:
        table.write(row)
    except OSError:
        print("refused")
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
table.close()
"""


def test_what_a_full_disk_refused_is_written_once_there_is_room(tmp_path):
    done = subprocess.run([sys.executable, "-c", FULL_DISK, tmp_path / "t"], capture_output=True)
    assert done.stdout.split() == [b"refused"] * 2, done.stderr
    assert (tmp_path / "t").read_text() == "head\nfirst\nsecond\n"


def test_room_is_held_ahead_and_given_back(tmp_path):
    table = RestorableFile(tmp_path / "t", "head\n")
    assert table.path.stat().st_size == 5 and 512 * table.path.stat().st_blocks > 100_000
    table.close()
    assert 512 * table.path.stat().st_blocks < 100_000


def test_a_file_that_was_cut_short_in_place_is_restored(tmp_path):
    table = RestorableFile(tmp_path / "t.tsv", "head\n")
    assert not table.restore()
    table.path.write_text("x")
    table.write("row\n")
    assert table.restore()
    table.close()
    assert table.path.read_text() == "head\nrow\n"
