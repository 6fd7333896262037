import ctypes
import os
import subprocess
import sys
import time
import uuid

import pylsl
import pytest

from eegtrigd.compiled.kernels import address_of
from eegtrigd.config.stream import Stream
from eegtrigd.engine.feed import ReadResult, Row
from eegtrigd.errors import ConfigError
from eegtrigd.sources import liblsl, lsl


@pytest.fixture
def name():
    return f'Ann\'s "amp" {uuid.uuid4().hex[:6]}'


def outlet(name, channels=2, rate_hz=500, kind="float32", source_id="a", **fields):
    info = pylsl.StreamInfo(name, "EEG", channels, rate_hz, kind, source_id)
    described = info.desc().append_child("channels")
    for number in range(channels if fields else 0):
        channel = described.append_child("channel")
        for key, value in ({"label": f"E{number}"} | fields).items():
            channel.append_child_value(key, value)
    return pylsl.StreamOutlet(info)


def test_counts_arrive_as_microvolts_with_their_own_stamps_until_the_sender_goes(name):
    sender = outlet(name, kind="int16", unit="microvolts", scaling_factor="0.5")
    markers = outlet(name, 1, 0, "string")
    inlet = lsl.connect(Stream(name=name.upper()), 10)
    assert (inlet.name, inlet.labels, inlet.rate_hz) == (name, ["E0", "E1"], 500)
    inlet.open()
    assert inlet.pull(0.0)[0].shape == (0, 2)
    sender.push_sample([2, -4], 7.0)
    data_uv, stamps_s = inlet.pull(5)
    assert (data_uv.tolist(), stamps_s.tolist()) == ([[1, -2]], [7])

    sender.push_sample([3, 4], 6.0)
    callback, row = inlet.callback(), Row.new()
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double)
    take = prototype(int(callback.take_sample))
    assert take(int(callback.state), address_of(row), time.monotonic() + 5) == ReadResult.SAMPLE
    assert (row.stamp_s, row.values[:2].tolist()) == (6, [3, 4])
    assert take(int(callback.state), address_of(row), 0.0) == ReadResult.NOTHING

    del sender, markers
    deadline = time.monotonic() + 10
    with pytest.raises(lsl.StreamLostError, match="was lost"):
        while time.monotonic() < deadline:
            inlet.pull(0.1)
    inlet.close()


def test_two_streams_that_match_are_listed_and_can_be_told_apart(name):
    _senders = [outlet(name, source_id="left"), outlet(name, 3, source_id="right")]
    with pytest.raises(ConfigError, match="2 streams match") as raised:
        lsl.connect(Stream(name=name), 10)
    assert "source_id left" in str(raised.value) and "source_id right" in str(raised.value)
    inlet = lsl.connect(Stream(name=name, source_id="right"), 10)
    assert inlet.labels == ["ch1", "ch2", "ch3"]
    assert "no labels" in inlet.channels.warnings[0]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"kind": "string"}, "carries text"),
        ({"rate_hz": 0}, "no regular sample rate"),
        ({"rate_hz": 50_000}, "50000 Hz is outside"),
        ({"channels": 600}, "600 channels"),
    ],
)
def test_an_unusable_stream_is_refused_with_the_reason(name, settings, reason):
    _sender = outlet(name, **settings)
    with pytest.raises(ConfigError, match=reason):
        lsl.connect(Stream(name=name), 10)


def test_an_absent_stream_is_said_so_and_the_others_are_listed(name):
    _sender = outlet(name)
    with pytest.raises(lsl.StreamAbsentError, match="no stream with name absent"):
        lsl.connect(Stream(name="absent"), 0)
    assert name in [found.name for found in lsl.list_streams(1.5)]


def test_a_liblsl_that_cannot_be_loaded_gives_the_remedy(tmp_path):
    (tmp_path / "liblsl.so").write_text("not a library")
    done = subprocess.run(
        [sys.executable, "-m", "eegtrigd", "simulate", "--seconds", "0"],
        env=os.environ | {"PYLSL_LIB": str(tmp_path / "liblsl.so")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "set PYLSL_LIB" in done.stderr and "Traceback" not in done.stderr


def test_liblsl_accepted_the_loopback_settings(name):
    """liblsl would ignore all of a faulty file, so the session ID shows that it was read."""
    session = outlet(name).get_info().session_id()
    assert f"SessionID = {session}\n" in liblsl.use_loopback().read_text()


def test_only_loopback_settings_are_inherited(tmp_path, monkeypatch):
    inherited = os.environ["LSLAPICFG"]
    assert str(liblsl.use_loopback(shared=True)) == inherited
    (tmp_path / "lab.cfg").write_text("[multicast]\nResolveScope = site\n")
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lab.cfg"))
    assert liblsl.use_loopback(shared=True) == liblsl.SHARED_SETTINGS
    assert os.environ["LSLAPICFG"] == str(liblsl.SHARED_SETTINGS)
