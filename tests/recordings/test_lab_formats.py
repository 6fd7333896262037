"""Nexstim, Curry, ANT, Neuroscan and V-Amp files, as their readers' sources describe them."""

import struct

import numpy as np
import pytest
from antio.libeep import pyeep

from eegtrigd.errors import EegtrigdError
from eegtrigd.recordings.opening import open_recording
from tests.recordings import formats

RATE_HZ, LABELS = 500, ["C3", "Cz", "C4", "Pz"]
TIMES_S = np.arange(4 * RATE_HZ)[:, None] / RATE_HZ
EEG_UV = np.round(30 * np.cos(2 * np.pi * 10 * TIMES_S + np.arange(4)) + 5 * np.arange(4), 1)


def ant(path):
    channels = pyeep.create_channel_info()
    for label in LABELS:
        pyeep.add_channel(channels, label, "CPz", "uV")
    file = pyeep.write_cnt(str(path), RATE_HZ, channels, 0)
    pyeep.add_samples(file, EEG_UV.ravel().tolist(), len(LABELS))
    pyeep.close(file)


def neuroscan(path, kind="<i2", stated_samples=None):
    header = bytearray(900 + 75 * len(LABELS))
    data = np.round(10 * EEG_UV).astype(kind).tobytes()
    header[225:243] = b"01/02/20\x00\x0010:00:00"
    struct.pack_into("<H", header, 370, len(LABELS))
    struct.pack_into("<H", header, 376, RATE_HZ)
    struct.pack_into("<i", header, 864, len(EEG_UV) if stated_samples is None else stated_samples)
    struct.pack_into("<i", header, 886, len(header) + len(data))
    for number, label in enumerate(LABELS):
        start = 900 + 75 * number
        header[start : start + 2] = label.encode()
        struct.pack_into("<ff", header, start + 19, number, number**2)
        struct.pack_into("<f", header, start + 59, 204.8)  # with the next, a count is 0.1 uV
        struct.pack_into("<f", header, start + 71, 0.1)
    path.write_bytes(header + data + struct.pack("<Bll", 2, 0, 0))


def curry(path):
    EEG_UV.astype("<f4").tofile(path)
    facts = {"DataSampOrder": "SAMP", "DataFormat": 6, "NumSamples": len(EEG_UV), "NumTrials": 1}
    facts |= {
        "NumChannels": 4,
        "SampleTimeUsec": 2000,
        "SampleFreqHz": RATE_HZ,
        "AmplifierInfo": "",
    }
    facts |= {f"Start{part}": 1 for part in ("Month", "Day", "Hour", "Min", "Sec", "Millisec")}
    facts |= {"DataByteOrder": "INTEL", "StartYear": 2020, "TriggerOffsetUsec": 0}
    sections = {
        "DATA_PARAMETERS": facts,
        "DEVICE_PARAMETERS": {"DataUnit": "uV", "NumChanThisGroup": 4},
        "LABELS": {"ListNrColumns": 260, "ListNrRows": 4},
        "SENSORS": {"ListNrColumns": 3, "ListNrRows": 4},
    }
    text = "".join(
        f"{name} START\n" + "".join(f" {k} = {v}\n" for k, v in keys.items()) + f"{name} END\n\n"
        for name, keys in sections.items()
    )
    places = "".join(f"{10 * number}\t5\t90\n" for number in range(4))
    text += "LABELS START_LIST\t# Do not edit!\n" + "\n".join(LABELS) + "\nLABELS END_LIST\n\n"
    text += f"SENSORS START_LIST\t# Do not edit!\n{places}SENSORS END_LIST\n"
    path.with_name(f"{path.name}.dpa").write_text(text)


def v_amp(path):
    counts = {
        label: 100 * column
        for label, column in zip([*LABELS, "x"], [*EEG_UV.T, EEG_UV[:, 0]], strict=True)
    }
    formats.brainvision(path.with_suffix(".vhdr"), formats.Signals(counts, RATE_HZ))
    header = path.with_suffix(".vhdr").read_text("utf-8")
    path.write_text(header.replace("NumberOfChannels=5", "NumberOfChannels=4"), "utf-8")
    path.with_suffix(".vhdr").unlink()


@pytest.mark.parametrize(
    ("name", "write", "opened"),
    [
        ("a.cnt", ant, "a.cnt"),
        ("n.cnt", neuroscan, "n.cnt"),
        ("n.CNT", lambda path: neuroscan(path, "<i4"), "n.CNT"),
        ("c.cdt", curry, "c.cdt"),
        ("c.cdt", curry, "c.cdt.dpa"),
        ("v.ahdr", v_amp, "v.ahdr"),
        ("v.ahdr", v_amp, "v.eeg"),
    ],
)
def test_each_is_read_in_microvolts(tmp_path, name, write, opened):
    write(tmp_path / name)
    recording = open_recording(tmp_path / opened, wanted=["C3"])
    assert (recording.labels, recording.rate_hz, recording.warnings) == (LABELS, RATE_HZ, [])
    assert recording.read(0, 10**6) == pytest.approx(EEG_UV, abs=0.02)


@pytest.mark.parametrize(("kind", "bits"), [("<i2", "16"), ("<i4", "32")])
def test_a_neuroscan_header_without_a_count_is_read_by_its_signal(tmp_path, kind, bits):
    neuroscan(tmp_path / "n.cnt", kind, stated_samples=0)
    recording = open_recording(tmp_path / "n.cnt")
    assert recording.read(0, 10**6) == pytest.approx(EEG_UV, abs=0.02)
    assert f"read with {bits}" in recording.warnings[0]


def test_nexstim_has_its_fixed_channels_and_rate(tmp_path):
    counts = np.random.default_rng(0).integers(-300, 300, (2900, 64))
    counts.astype("<i2").tofile(tmp_path / "a.nxe")
    recording = open_recording(tmp_path / "a.nxe", wanted=["C3"])
    column = recording.labels.index("C3")
    assert recording.rate_hz == 1450 and recording.units[0] == "a.u." and not recording.warnings
    # Its range of 5 mV has 65535 steps.
    assert recording.read(0, 2900)[:, column] == pytest.approx(counts[:, column] * 5000 / 65535)


@pytest.mark.parametrize("name", ["a.cnt", "a.cdt", "a.ahdr", "a.gdf", "a.nedf", "a.lay"])
@pytest.mark.parametrize("start", [b"", b"RIFF"])
def test_a_file_that_is_none_of_them_is_refused(tmp_path, name, start):
    (tmp_path / name).write_bytes(start + b"not a recording" * 100)
    with pytest.raises(EegtrigdError, match="cannot be read"):
        open_recording(tmp_path / name)


def test_an_ant_file_that_was_cut_short_is_refused(tmp_path):
    ant(tmp_path / "a.cnt")
    (tmp_path / "a.cnt").write_bytes((tmp_path / "a.cnt").read_bytes()[:2000])
    with pytest.raises(EegtrigdError, match="cannot be read"):
        open_recording(tmp_path / "a.cnt")
