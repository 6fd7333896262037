import gzip
import tracemalloc

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from eegtrigd.config.stream import Stream
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.session_folder import StreamFacts
from eegtrigd.recordings.opening import open_recording
from tests.recordings import formats

RATE_HZ = 250
LABELS = ["C3", "Cz", "C4"]
EEG_UV = 20 * np.random.default_rng(0).standard_normal((10 * RATE_HZ, 3))


def write_edf(path, values=EEG_UV, unit="uV"):
    kinds = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    signals = [
        kinds[1](column, RATE_HZ, label=label, physical_dimension=unit)
        for label, column in zip(LABELS, values.T, strict=True)
    ]
    kinds[0](signals, annotations=[edfio.EdfAnnotation(2, 1.5, "move")]).write(path)


def write_fif(path, values_v=EEG_UV * 1e-6):
    info = mne.create_info(LABELS, RATE_HZ, "eeg")
    raw = mne.io.RawArray(values_v.T, info, first_samp=1000, verbose="error")
    raw.set_annotations(mne.Annotations(2, 1.5, "move"))
    raw.save(path, verbose="error")


def write_eeglab(path):
    chanlocs = np.array([(label,) for label in LABELS], [("labels", object)])
    fields = {"nbchan": 3, "pnts": len(EEG_UV), "trials": 1, "srate": RATE_HZ, "xmin": 0}
    savemat(path, {"EEG": fields | {"data": EEG_UV.T, "chanlocs": chanlocs, "event": []}})


def write_brainvision(path, values=EEG_UV, segments=()):
    writer = BrainVisionWriter(
        path.with_suffix(""), StreamFacts(name="x", labels=LABELS, rate_hz=RATE_HZ)
    )
    writer.add_samples(values, np.zeros(0))
    for sample in segments:
        writer._add_marker("New Segment", "", sample / RATE_HZ)
    writer.close()
    path.with_suffix(".stamps").unlink()


def xdf_stream(name, values, stamps_s=None, labels=LABELS, unit="microvolts", rate_hz=RATE_HZ):
    stamps_s = 100 + np.arange(len(values)) / rate_hz if stamps_s is None else stamps_s
    return formats.xdf_stream(name, values, stamps_s, dict.fromkeys(labels, unit), rate_hz)


def write_xdf(path, *streams):
    return formats.xdf_file(path, *streams or [xdf_stream("amp", EEG_UV)])


WRITERS = {
    "a.edf": write_edf,
    "A.EDF": write_edf,
    "a.bdf": write_edf,
    "volts.edf": lambda path: write_edf(path, EEG_UV * 1e-6, "V"),
    "no-unit.edf": lambda path: write_edf(path, EEG_UV, ""),
    "a.fif": write_fif,
    "mislabelled.fif": lambda path: write_fif(path, EEG_UV),
    "a.set": write_eeglab,
    "a.vhdr": write_brainvision,
    "a.xdf": write_xdf,
    "sub.01.xdf.gz": lambda path: path.write_bytes(gzip.compress(write_xdf(path).read_bytes())),
    "volts.xdf": lambda path: write_xdf(path, xdf_stream("amp", EEG_UV * 1e-6, unit="V")),
    "mislabelled.xdf": lambda path: write_xdf(path, xdf_stream("amp", EEG_UV * 1e-6)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_and_unit_gives_the_same_microvolts(tmp_path, name):
    WRITERS[name](tmp_path / name)
    recording = open_recording(tmp_path / name)
    assert (recording.labels, recording.rate_hz, recording.gaps) == (LABELS, RATE_HZ, [])
    assert recording.read(-5, 10**6) == pytest.approx(EEG_UV, abs=0.01)
    assert recording.read(7, 9, [2, 0, 2]) == pytest.approx(EEG_UV[7:9, [2, 0, 2]], abs=0.01)
    assert recording.read(10**6, 10**7).shape == (0, 3)
    assert bool(recording.warnings) == name.startswith(("mislabelled", "no-unit"))
    if name.lower().endswith(("df", "fif")) and not name.endswith("xdf"):
        assert recording.events == [(2, 1.5, "move")]


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.fif", "a.set", "a.vhdr", "a.xdf"])
@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 20])
def test_a_damaged_file_gives_one_message(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(EegtrigdError, match=f"{name} cannot be read"):
        open_recording(tmp_path / name)


def test_a_wrong_path_says_what_is_wrong(tmp_path):
    (tmp_path / "notes.txt").touch()
    for name, reason in {"a.edf": "does not exist", "notes.txt": "ends in", "": "not a"}.items():
        with pytest.raises(EegtrigdError, match=reason):
            open_recording(tmp_path / name)


@pytest.mark.parametrize("cut", ["Mk", "Mk1=Stim", "Mk1=Stimulus,S  1,", "Mk1=Stimulus,S  1,12,"])
def test_brainvision_opens_after_its_writer_was_killed(tmp_path, cut):
    write_brainvision(tmp_path / "a.vhdr")
    with (tmp_path / "a.eeg").open("ab") as data, (tmp_path / "a.vmrk").open("a") as markers:
        data.write(bytes(7))
        markers.write(cut)
    assert open_recording(tmp_path / "a.eeg").read(0, 10**6) == pytest.approx(EEG_UV, abs=1e-4)


def test_a_new_segment_is_a_gap_unless_it_opens_the_file(tmp_path):
    write_brainvision(tmp_path / "a.vhdr", segments=[0, 777])
    assert open_recording(tmp_path / "a.vhdr").gaps == [(777, 0)]


def test_a_live_configs_unit_and_labels_leave_a_correct_file_alone(tmp_path):
    write_brainvision(tmp_path / "a.vhdr")
    stream = Stream(unit="V", scale=2, labels=["a", "b", "c"])
    recording = open_recording(tmp_path / "a.vhdr", stream, wanted=["C3"])
    assert recording.labels == LABELS
    assert "stream.unit was not used" in recording.warnings[0]
    assert recording.read(0, 9) == pytest.approx(EEG_UV[:9], abs=1e-4)
    assert open_recording(tmp_path / "a.vhdr", stream, wanted=["a"]).labels == ["a", "b", "c"]


@pytest.mark.parametrize("name", ["a.vhdr", "a.xdf"])
def test_samples_stay_on_disk(tmp_path, name):
    values = np.ones((100_000, 3) if name == "a.vhdr" else (8000, 200), np.float32)
    if name == "a.vhdr":
        write_brainvision(tmp_path / name, np.tile(values, (8, 1)))
    else:
        write_xdf(tmp_path / name, xdf_stream("amp", values, labels=range(200)))
    open_recording(tmp_path / name)  # so that imports are not counted
    tracemalloc.start()
    open_recording(tmp_path / name).read(1000, 1100)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 2_500_000  # the samples take 6 MB or more


def test_xdf_gives_gaps_markers_and_a_second_stream(tmp_path):
    stamps_s = 100 + np.arange(len(EEG_UV)) / RATE_HZ + 0.5 * (np.arange(len(EEG_UV)) >= 1000)
    emg_stamps_s = 100.25 + np.arange(5000) / 500.5
    path = write_xdf(
        tmp_path / "a.xdf",
        xdf_stream("emg", np.ones((5000, 1)), emg_stamps_s, ["APB"], rate_hz=500),
        xdf_stream("amp", EEG_UV, stamps_s),
        xdf_stream("amp", ["early", "go"], [1, 106.5], ["marker"]),
    )
    recording = open_recording(path, aux_stream=Stream(name="emg"), wanted=["c3"])
    assert recording.gaps == [(1000, pytest.approx(0.5))]
    assert recording.events == [(6, 0, "go")]
    assert (recording.aux.labels, recording.aux_start_s) == (["APB"], pytest.approx(0.25))
    assert recording.aux.rate_hz == pytest.approx(500.5)


def test_xdf_streams_that_cannot_be_chosen_are_listed(tmp_path):
    twins = write_xdf(tmp_path / "a.xdf", xdf_stream("ann", EEG_UV), xdf_stream("bob", -EEG_UV))
    with pytest.raises(ConfigError, match=r"2 streams match.*ann.*bob"):
        open_recording(twins, wanted=["C3"])
    with pytest.raises(ConfigError, match=r"no stream with name eve.*ann.*bob"):
        open_recording(twins, Stream(name="eve"))
    assert open_recording(twins, Stream(name="bob")).read(0, 1) == pytest.approx(-EEG_UV[:1])
    empty = write_xdf(tmp_path / "b.xdf", xdf_stream("ann", EEG_UV[:0]))
    with pytest.raises(EegtrigdError, match=r"ann.*empty"):
        open_recording(empty)


def test_an_xdf_that_was_cut_short_keeps_its_whole_samples(tmp_path):
    path = write_xdf(tmp_path / "a.xdf")
    path.write_bytes(path.read_bytes()[:-1000])
    assert open_recording(path).read(0, 10**6) == pytest.approx(EEG_UV[:2452], abs=1e-4)
