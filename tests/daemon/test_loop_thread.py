"""The compiled loop on real LSL and a real pty, in this process."""

import contextlib
import ctypes
import time

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

from eegtrigd.boxes.registry import open_box
from eegtrigd.config.loading import parse_config
from eegtrigd.daemon import realtime_scheduling
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.daemon.precompile import compile_kernels
from eegtrigd.daemon.streams import Streams, find_streams
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.permits_and_intensity import Dispatcher
from eegtrigd.session.trial_plan import StudyPlan
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Oscillation, Simulation, StreamDelivery
from tests.boxes.support import wait_for
from tests.daemon.live_rig import Line, Tone, live_config


@pytest.fixture(autouse=True)
def leave_this_process_unlocked(monkeypatch):
    monkeypatch.setattr(realtime_scheduling, "lock_memory", list)


@contextlib.contextmanager
def armed_loop(keys):
    config = parse_config(keys)
    compile_kernels(config)
    sources, streams = find_streams(config), Streams(config, print)
    live_loop = LiveLoop(config, [Layout(sources[0].labels, sources[0].rate_hz)], None, print)
    Dispatcher(Study(StudyPlan(config, None, 0)), live_loop, {}, sets_intensity=False).step(
        0.0, armed=True, may_issue=True
    )
    with open_box(config) as box:
        live_loop.use_port(box.port)
        streams.attach(sources, live_loop)
        try:
            live_loop.send(EngineEvent.ARM)
            wait_for(lambda: live_loop.pulses_sent)
            yield live_loop
        finally:
            live_loop.stop()
            streams.close()


class MallocInfo(ctypes.Structure):
    """The counters that glibc's mallinfo2 returns."""

    _fields_ = [("counters", ctypes.c_size_t * 10)]


def heap_bytes():
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = MallocInfo
    counters = mallinfo().counters
    return counters[4] + counters[7]  # hblkhd and uordblks


def test_it_fires_without_the_gil_and_allocates_nothing(tmp_path):
    simulation = Simulation(rhythms=(Oscillation(burst_s=None),), artefact=False)
    with SimulatorProcess(simulation, StreamDelivery(name="gil")) as rig:
        box = {"kind": "serial", "port": rig.port}
        with armed_loop(live_config(rig.name, box=box)) as live_loop:
            _nrt_python.memsys_enable_stats()
            allocations, heap = rtsys.get_allocation_stats().alloc, heap_bytes()
            start_s = time.monotonic()
            ctypes.PyDLL(None).sleep(4)  # PyDLL keeps the GIL during the call
            stop_s = time.monotonic()
            assert rtsys.get_allocation_stats().alloc == allocations
            assert heap_bytes() - heap < 32_000  # less than one small block for each sample
            _nrt_python.memsys_disable_stats()
            assert live_loop.running
        times_s = np.array([pulse.monotonic_s for pulse in rig.pulses()])
    assert ((times_s > start_s + 0.1) & (times_s < stop_s - 0.1)).sum() >= 2


@pytest.mark.parametrize("number_format", ["int16", "int32"])
def test_integer_streams_and_a_wide_pulse_that_is_cut_short(tmp_path, number_format):
    with Tone(number_format=number_format) as tone, Line(tmp_path / "box") as line:
        keys = live_config(tone.name, line)
        keys["box"]["width_ms"] = 50
        with armed_loop(keys) as live_loop:
            samples, _ = live_loop.sample_readers(0)
            assert 27 < samples.read().rows[:, 0].max() < 38
            wait_for(lambda: live_loop.loop.output.line_is_high)
        assert line.history() == b"\0" + b"\1\0" * live_loop.pulses_sent


def test_what_the_host_denies_is_named_with_its_remedy(monkeypatch):
    def deny(*_):
        raise PermissionError

    monkeypatch.setattr(realtime_scheduling.os, "sched_setscheduler", deny)
    pinning, priority = realtime_scheduling.schedule_this_thread(100_000, 80)
    assert "realtime.cpu" in pinning and "rtprio" in priority
