"""An XDF file in which another stream's header is damaged."""

import struct

import numpy as np
import pytest

from eegtrigd.recordings.opening import open_recording
from tests.recordings import formats

EEG_UV = np.random.default_rng(0).normal(0, 20, (1000, 2)).astype("f4")
CUT = b"\x09\0\0\0<info><name>Marker</name><ty"


def chunk(tag, content, missing=0):
    return struct.pack("<BIH", 4, len(content) + missing + 2, tag) + content


@pytest.mark.parametrize(
    "damage",
    [
        chunk(2, CUT),
        chunk(2, CUT, missing=150),
        chunk(2, CUT)
        + chunk(3, b"\x09\0\0\0\x01\x01\x00\x01\x02go")
        + chunk(4, CUT[:4] + bytes(16)),
        chunk(2, b"\x09\0\0\0<info><name>Marker</name></info>"),
    ],
    ids=["cut", "with its full length", "with samples", "without a format"],
)
def test_the_eeg_is_read_whole(tmp_path, damage):
    path, units = tmp_path / "a.xdf", {"C3": "uV", "Cz": "uV"}
    formats.xdf_file(path, formats.xdf_stream("eeg", EEG_UV, np.arange(1000) / 250, units, 250))
    path.write_bytes(b"XDF:" + damage + path.read_bytes()[4:])
    recording = open_recording(path)
    assert recording.read(0, 1000) == pytest.approx(EEG_UV) and "damaged" in recording.warnings[0]
