"""Rates, pauses and second streams."""

import numpy as np
import pytest

from eegtrigd.config.stream import Stream
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.session_folder import StreamFacts
from eegtrigd.recordings.opening import open_recording
from tests.recordings.formats import edf, noise, xdf_file, xdf_stream


def clock_stream(name, times_s, rate_hz, late_s=0.0):
    """Its one channel holds the time at which each sample was taken."""
    return xdf_stream(name, times_s[:, None], 100 + times_s + late_s, {name: "uV"}, rate_hz)


def times_without(rate_hz, start_s, stop_s, first_s=0.0):
    times_s = np.arange(first_s, 30, 1 / rate_hz)
    return times_s[(times_s < start_s) | (times_s >= stop_s)]


def assert_in_step(recording, lost_s, within_s):
    aux = recording.aux
    onsets_s = recording.aux_start_s + np.arange(aux.samples) / aux.rate_hz
    samples = np.floor(onsets_s * recording.rate_hz + 1e-3).astype(int)
    inside = (samples >= 0) & (samples < recording.samples)
    main_s = recording.read(0, recording.samples)[samples[inside], 0]
    pieces = [aux.read(start, start + 777) for start in range(0, aux.samples, 777)]
    aux_s = np.concatenate(pieces)[inside, 0]
    assert np.nanmax(np.abs(aux_s - main_s)) < within_s
    assert np.isnan(aux_s).sum() / aux.rate_hz == pytest.approx(lost_s, abs=0.03)


def test_each_edf_channel_keeps_its_own_rate(tmp_path):
    signals = noise(pauses_s={4: 2.5})
    signals.counts |= {"APB": np.arange(10_000), "Breath": 1000 * np.arange(20)}
    recording = open_recording(edf(tmp_path / "a.edf", signals), wanted=["C3"])
    assert (recording.labels, recording.rate_hz) == (["C3", "Cz", "Breath"], 250)
    assert recording.read(0, 2500, [0])[:, 0] == pytest.approx(signals.counts["C3"] / 100)
    assert recording.read(240, 260, [2])[:, 0] == pytest.approx(np.arange(240, 260) * 0.08)
    assert (recording.aux.labels, recording.aux.rate_hz) == (["APB"], 1000)
    assert recording.aux.read(999, 1002)[:, 0] == pytest.approx([9.99, 10, 10.01])
    assert (recording.gaps, recording.aux.gaps) == ([(1000, 2.5)], [(4000, 2.5)])


def test_an_annotation_after_a_pause_stays_with_its_sample(tmp_path):
    path = edf(tmp_path / "a.edf", noise(pauses_s={4: 60}), note=b"+65.5\x151\x14move\x14\0")
    assert open_recording(path).events == [(5.5, 1, "move")]


@pytest.mark.parametrize("jitter_s", [0, 0.004])
@pytest.mark.parametrize(
    ("main_gap", "aux_gap", "aux_first_s", "lost_s"),
    [((10, 15), (0, 0), -1, 0), ((0, 0), (10, 15), 0.3, 5), ((8, 12.3), (11, 14), 0, 1.7)],
)
def test_the_second_stream_keeps_in_step(
    tmp_path, jitter_s, main_gap, aux_gap, aux_first_s, lost_s
):
    main_s, aux_s = times_without(250, *main_gap), times_without(500.4, *aux_gap, aux_first_s)
    late_s = np.random.default_rng(0).uniform(0, jitter_s, len(aux_s))
    streams = clock_stream("C3", main_s, 250), clock_stream("APB", aux_s, 500, late_s)
    path = xdf_file(tmp_path / "a.xdf", *streams)
    recording = open_recording(path, Stream(name="C3", unit="uV"), Stream(name="APB"))
    assert_in_step(recording, lost_s, 0.006)


@pytest.mark.parametrize("aux_stem", ["aux", "auxiliary"])
def test_a_session_folder_gives_its_gaps_and_its_second_stream(tmp_path, aux_stem):
    for stem, rate_hz, gap_s in (("eeg", 250, (10, 12)), (aux_stem, 500, (20, 21))):
        times_s = times_without(rate_hz, *gap_s)
        facts = StreamFacts(name=stem, labels=[stem], rate_hz=rate_hz)
        writer = BrainVisionWriter(tmp_path / stem, facts)
        writer.add_samples(times_s[:, None], 100 + times_s)
        writer.close()
    recording = open_recording(tmp_path, wanted=["C3"])
    assert recording.gaps == [(2500, pytest.approx(2))]
    assert_in_step(recording, 1, 0.005)


@pytest.mark.parametrize(("stated_hz", "true_hz"), [(256, 200), (250, 500), (250, 252)])
def test_stamps_overrule_the_stated_rate(tmp_path, stated_hz, true_hz):
    # Within a chunk, liblsl spaces the stamps at the stated rate.
    last_s = np.arange(9, 30 * true_hz, 10)[:, None] / true_hz
    stamps_s = (last_s + np.arange(-9, 1) / stated_hz).ravel()
    recording = open_recording(
        xdf_file(tmp_path / "a.xdf", clock_stream("C3", stamps_s, stated_hz))
    )
    assert (recording.rate_hz, recording.gaps) == (pytest.approx(true_hz, rel=1e-4), [])
    assert f"states {stated_hz} Hz, but its stamps show {true_hz} Hz" in recording.warnings[0]


def test_a_restarted_stream_is_joined_with_a_gap(tmp_path):
    times_s = times_without(250, 4, 6)
    runs = [clock_stream("C3", part_s, 250) for part_s in (times_s[1000:], times_s[:1000])]
    recording = open_recording(xdf_file(tmp_path / "a.xdf", *runs), wanted=["Cz"])
    assert recording.gaps == [(1000, pytest.approx(2))]
    assert recording.read(990, 1010)[:, 0] == pytest.approx(times_s[990:1010])
    assert "was restarted" in recording.warnings[0]


def test_of_two_copies_of_a_stream_the_longer_is_read(tmp_path):
    times_s = times_without(250, 0, 0)
    runs = [clock_stream("C3", part_s, 250) for part_s in (times_s[:1000], times_s)]
    recording = open_recording(xdf_file(tmp_path / "a.xdf", *runs))
    assert (recording.samples, recording.gaps) == (7500, [])
    assert "The longest was read" in recording.warnings[0]


def test_numeric_markers_are_events(tmp_path):
    line = np.repeat([0, 5, 0], [300, 20, 80])[:, None]
    path = xdf_file(
        tmp_path / "a.xdf",
        clock_stream("C3", times_without(250, 0, 0), 250),
        xdf_stream("task", np.array([[11], [2.5]]), [101, 102], {"code": ""}, 0, "Markers"),
        xdf_stream("port", line, 100 + np.arange(400) / 100, {"code": ""}, 100, "Triggers"),
        xdf_stream("mouse", np.ones((2, 2)), [101, 102], {"x": "", "y": ""}, 0, "Position"),
    )
    assert open_recording(path).events == [(1, 0, "11"), (2, 0, "2.5"), (3, 0, "5")]
