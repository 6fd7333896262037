"""Each pre-flight finding, on a stream or host that has the fault and on one that has not."""

import os
import resource
import shutil

import numpy as np
import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.config.protection import Safety
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.rig.check.host import check_disk, check_host
from eegtrigd.rig.check.stream_quality import check_signal, check_timing
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Oscillation, Simulation
from eegtrigd.sources.listening import Capture

RATE_HZ = 500
TIMES_S = np.arange(15 * RATE_HZ) / RATE_HZ
BASE = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}


def problems(findings):
    return {
        f"{one.level} {one.topic}": f"{one.text} {one.remedy}"
        for one in findings
        if one.level != "ok"
    }


def texts(findings):
    return {finding.topic: finding.text for finding in findings}


def eeg(**simulation):
    return Generator(Simulation(RATE_HZ, cap_labels(5), **simulation)).read(len(TIMES_S))


def signal_findings(data_uv, scale_to_uv=1.0, **keys):
    config = parse_config(BASE | keys)
    captured = Capture(cap_labels(5), RATE_HZ, data_uv.astype(np.float32), TIMES_S, TIMES_S)
    return list(check_signal(config, [uncalibrated_fit(config)], captured, scale_to_uv))


def test_good_eeg_passes_with_its_peak():
    findings = signal_findings(eeg(rhythms=(Oscillation(11),)))
    assert problems(findings) == {}
    assert float(texts(findings)["peak"].split()[0]) == pytest.approx(11, abs=0.4)


@pytest.mark.parametrize(
    ("factor", "read_as_uv", "unit"),
    [(1e-6, 1, "V"), (1e-3, 1, "mV"), (1e3, 1e3, "uV"), (1e6, 1e6, "uV")],
)
def test_a_wrong_unit_is_caught(factor, read_as_uv, unit):
    found = problems(signal_findings(factor * eeg(), read_as_uv))
    assert f"stream.unit to {unit}." in found["FAIL unit"]


def test_a_signal_that_is_never_clean_fails():
    assert "FAIL artefacts" in problems(signal_findings(eeg(), artefacts={"max_amplitude_uv": 5}))


@pytest.mark.parametrize(
    ("corrupt", "finding", "words"),
    [
        (lambda uv: 0 * uv + 7, "FAIL electrodes", "FC5 is flat"),
        (lambda uv: uv * np.nan, "FAIL electrodes", "FC5 is not a number"),
        (lambda uv: uv * 10, "warn electrodes", "noisy: FC5;"),
        (lambda uv: uv + 200 * np.sin(120 * np.pi * TIMES_S), "warn mains", "at 60 Hz"),
        (lambda uv: uv + 3000 * (TIMES_S % 0.4 < 0.2) * (TIMES_S > 5), "warn artefacts", "clean"),
    ],
)
def test_a_bad_electrode_is_found(corrupt, finding, words):
    data_uv = eeg()
    data_uv[:, 2] = corrupt(data_uv[:, 2])
    assert words in problems(signal_findings(data_uv))[finding]


def test_a_notch_at_the_wrong_mains_frequency_is_found():
    data_uv = eeg(mains_hz=60, mains_uv=60)
    assert "set it to 60" in problems(signal_findings(data_uv, mains_hz=50))["warn mains"]
    assert problems(signal_findings(data_uv, mains_hz=60)) == {}


def test_a_missing_rhythm_is_found():
    data_uv = eeg(rhythms=(Oscillation(amplitude_uv=0),))
    assert set(problems(signal_findings(data_uv))) == {"warn peak", "warn SNR"}


def timing_findings(chunk=5, jitter_s=0.001, speed=1.0, lost_s=0.0, stamp_shift_s=0.0, counted=0):
    taken_s = 100 + TIMES_S / speed + lost_s * (TIMES_S >= 6)
    late_s = np.random.default_rng(0).uniform(0, jitter_s, len(taken_s) // chunk)
    arrivals_s = np.repeat(np.maximum.accumulate(taken_s[chunk - 1 :: chunk] + late_s), chunk)
    arrivals_s[::chunk] -= 1e-5 * (chunk > 1)  # a chunk's first sample is pulled on its own
    captured = Capture([], RATE_HZ, None, taken_s + stamp_shift_s, arrivals_s, counted)
    return list(check_timing(captured, Safety()))


@pytest.mark.parametrize("chunk", [1, 5, 10])
def test_a_good_stream_passes_with_its_chunk_size_and_rate(chunk):
    findings = timing_findings(chunk, jitter_s=0.0005, speed=1.001)
    assert problems(findings) == {}
    assert texts(findings)["chunks"] == f"{chunk} sample{'s' * (chunk > 1)}, or {2 * chunk:.1f} ms"
    assert float(texts(findings)["rate"].split()[0]) == pytest.approx(500.5, abs=0.02)


@pytest.mark.parametrize(
    ("fault", "finding", "words"),
    [
        ({"chunk": 50}, "warn chunks", "100.0 ms"),
        ({"chunk": 10, "jitter_s": 0.018}, "warn jitter", "p99"),
        ({"lost_s": 0.1}, "warn gaps", "1, where samples were lost"),
        ({"counted": 3}, "warn gaps", "3 samples never arrived"),
        ({"speed": 1.0025}, "warn rate", "501."),
        ({"speed": 1.2}, "FAIL clock", "600.0 samples a second"),
        ({"stamp_shift_s": 1.7e9}, "warn stamps", "not on LSL's clock"),
    ],
)
def test_a_timing_fault_is_found_and_nothing_else(fault, finding, words):
    found = problems(timing_findings(**fault))
    assert list(found) == [finding]
    assert words in found[finding]


@pytest.fixture
def host(tmp_path):
    """Return the problems of a four-core host with these files, except those about rights."""

    def host(files, cpu=2, **keys):
        for name, text in ({"sys/devices/system/cpu/online": "0-3"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        config = parse_config(BASE | keys | {"realtime": {"cpu": cpu}})
        found = problems(check_host(config, tmp_path))
        return {key: found[key] for key in found.keys() - {"warn priority", "warn memory"}}

    return host


def test_the_loops_core(host):
    assert "isolcpus=2" in host({})["warn core"]
    assert host({"sys/devices/system/cpu/isolated": "1-2"}) == {}
    assert "isolcpus=0" in host({}, cpu=0)["warn core"]
    assert "0 to 3" in host({}, cpu=4)["FAIL core"]
    governor = "sys/devices/system/cpu/cpu2/cpufreq/scaling_governor"
    assert "cpupower" in host({governor: "powersave"})["warn governor"]
    assert host({governor: "performance"}) == {}


def test_the_port_and_programs_that_probe_it(host, tmp_path):
    present = {"kind": "serial", "port": os.devnull}
    assert "warn port" not in host({"proc/7/comm": "bash"}, box=present)
    assert "mask" in host({"proc/7/comm": "ModemManager"}, box=present)["warn port"]
    assert "warn port" not in host({}, box={"kind": "none"})
    assert "not found" in host({}, box=present | {"port": str(tmp_path / "gone")})["FAIL port"]


def test_missing_rights_come_with_the_way_to_grant_them(monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (8 << 20, 8 << 20))
    found = problems(check_host(parse_config(BASE), tmp_path))
    assert "join the group" in found["warn priority"]
    assert "only 8 MiB" in found["warn memory"]


def test_trying_real_time_priority_leaves_this_thread_alone():
    list(check_host(parse_config(BASE)))
    assert os.sched_getscheduler(0) == os.SCHED_OTHER


@pytest.mark.parametrize(("free_bytes", "level"), [(1e8, "FAIL"), (5e9, "warn"), (5e10, "ok")])
def test_disk_space(monkeypatch, tmp_path, free_bytes, level):
    usage = shutil.disk_usage(tmp_path)._replace(free=free_bytes)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert check_disk(tmp_path, bytes_per_s=1e6).level == level
