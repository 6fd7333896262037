"""The intact part of a damaged file is read, and the damage is reported."""

import gzip
import struct

import numpy as np
import pytest

from eegtrigd.errors import EegtrigdError
from eegtrigd.recordings.opening import open_recording
from tests.recordings.formats import WRITERS, brainvision, edf, noise, write, xdf

SIGNALS = noise()


def edit(path, old, new):
    data = path.read_bytes()
    assert old in data
    path.write_bytes(data.replace(old, new))


def whole_samples(recording):
    values_uv = recording.read(0, 10**6)
    assert values_uv == pytest.approx(SIGNALS.values()[: len(values_uv)], abs=1e-3)
    return len(values_uv)


@pytest.mark.parametrize("ending", WRITERS)
def test_a_file_that_was_cut_short(tmp_path, ending):
    path = write(tmp_path / f"a{ending}", SIGNALS)
    cut = path.with_suffix({".vhdr": ".eeg", ".set": ".fdt"}.get(ending, ending))
    cut.write_bytes(cut.read_bytes()[:-1301])
    recording = open_recording(path)
    assert 2000 <= whole_samples(recording) < 2500
    assert "cut short" in recording.warnings[0]


def test_an_edf_that_was_never_closed(tmp_path):
    edit(path := edf(tmp_path / "a.edf", SIGNALS), b"10      1       ", b"-1      1       ")
    recording = open_recording(path)
    assert whole_samples(recording) == 2500
    assert "not closed" in recording.warnings[0]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_an_edf_from_a_german_program(tmp_path, encoding):
    note = "+3,5\x14Augen geöffnet\x14\0".encode(encoding)
    signals = noise(units={"C3": "µV", "Cz": "mV"})
    recording = open_recording(edf(tmp_path / "a.edf", signals, note, comma=True))
    assert (whole_samples(recording), recording.rate_hz) == (2500, 250)
    assert recording.events == [(3.5, 0, "Augen geöffnet")]


def test_a_brainvision_header_from_a_german_program(tmp_path):
    path = brainvision(tmp_path / "a.vhdr", noise(units={"C3": "µV"}))
    for old, new in ((b"4000.0", b"4000,0"), (b"0.01", b"0,01"), ("µ".encode(), b"\xb5")):
        edit(path, old, new)
    with path.with_suffix(".vmrk").open("ab") as markers:
        markers.write(b"Mk2=Comment,ge\xf6ffnet,251,1,0\r\n")
    recording = open_recording(path)
    assert (whole_samples(recording), recording.rate_hz, recording.warnings) == (2500, 250, [])
    assert recording.events == [(1, 0.004, "Comment/geöffnet")]


@pytest.mark.parametrize("ending", WRITERS)
def test_names_in_capitals(tmp_path, ending):
    write(tmp_path / f"a{ending}", SIGNALS)
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    assert whole_samples(open_recording(tmp_path / f"A{ending.upper()}")) == 2500


def test_brainvision_files_that_were_renamed_or_left_behind(tmp_path):
    brainvision(tmp_path / "a.vhdr", SIGNALS)
    for ending in (".vhdr", ".eeg"):
        (tmp_path / f"a{ending}").rename(tmp_path / f"b{ending}")
    (tmp_path / "a.vmrk").unlink()
    recording = open_recording(tmp_path / "b.vhdr")
    assert whole_samples(recording) == 2500
    assert [text.split(",")[0] for text in recording.warnings] == [
        "a.eeg is not there",
        "a.vmrk is not there",
    ]
    (tmp_path / "b.eeg").unlink()
    with pytest.raises(EegtrigdError, match=r"belong in a\.eeg, which is not beside it"):
        open_recording(tmp_path / "b.vhdr")


def test_channel_after_channel_that_was_cut_short_is_not_shifted(tmp_path):
    data = brainvision(tmp_path / "a.vhdr", SIGNALS, by_channel=True).with_suffix(".eeg")
    assert whole_samples(open_recording(data)) == 2500
    data.write_bytes(data.read_bytes()[:-400])
    recording = open_recording(data)
    assert recording.read(0, 10**6) == pytest.approx(SIGNALS.values()[:, :1])
    assert "after channel 1" in recording.warnings[0]


@pytest.mark.parametrize("by_channel", [False, True])
def test_brainvision_as_text(tmp_path, by_channel):
    path = brainvision(tmp_path / "a.vhdr", SIGNALS, by_channel)
    edit(path, b"=BINARY", b"=ASCII")
    counts = np.array(list(SIGNALS.counts.values()))
    np.savetxt(path.with_suffix(".eeg"), counts if by_channel else counts.T, "%.1f")
    assert whole_samples(open_recording(path)) == 2500


@pytest.mark.parametrize("tail", [bytes(4096), b"\4\x16\0\0\0\4", b"\1\x16\4\0\1\0\0\0\0"])
def test_an_xdf_whose_recorder_crashed(tmp_path, tail):
    path = xdf(tmp_path / "a.xdf", SIGNALS)
    path.write_bytes(path.read_bytes() + tail)
    recording = open_recording(path)
    assert whole_samples(recording) == 2500
    assert "crash" in recording.warnings[0]


def test_a_packed_xdf_that_was_cut_short(tmp_path):
    packed = gzip.compress(xdf(tmp_path / "a.xdf", SIGNALS).read_bytes())
    (tmp_path / "a.xdfz").write_bytes(packed[:-900])
    assert 2200 < whole_samples(open_recording(tmp_path / "a.xdfz")) < 2500


def test_an_xdf_header_with_a_decimal_comma_and_a_latin_1_unit(tmp_path):
    path = xdf(tmp_path / "a.xdf", noise(units={"C3": "µV"}))
    data = path.read_bytes().replace("µV".encode(), b" \xb5V")
    old = b">250</nominal_srate>"
    header = data.index(b"<info><name>") - 10
    (length,) = struct.unpack_from("<I", data, header)
    data = data[:header] + struct.pack("<I", length + 2) + data[header + 4 :]
    path.write_bytes(data.replace(old, b">250,0" + old[4:]))
    recording = open_recording(path)
    assert (whole_samples(recording), recording.units) == (2500, ["µV", "µV"])
    assert (recording.rate_hz, recording.warnings) == (250, [])
