"""A loop that hangs in its source, as a broken library might make it."""

import ctypes
import threading

import pytest

from eegtrigd.daemon import loop_thread, realtime_scheduling
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.feed import SourceCallback
from eegtrigd.errors import LoopStuckError
from tests.engine.virtual_rig import LABELS, config_with


def test_a_change_that_timed_out_is_never_made(monkeypatch):
    monkeypatch.setattr(realtime_scheduling, "lock_memory", list)
    monkeypatch.setattr(loop_thread, "_MAX_WAITS", 200)
    entered, released = threading.Event(), threading.Event()

    @ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double)
    def hang(*_):
        entered.set()
        return not released.wait()

    live_loop = LiveLoop(config_with(), [Layout(LABELS, 500)], None, print)
    live_loop.connect(
        0, SourceCallback.new(take_sample=ctypes.cast(hang, ctypes.c_void_p).value), range(5), 1.0
    )
    live_loop.start()
    assert entered.wait(120)
    try:
        with pytest.raises(LoopStuckError):
            live_loop.send(EngineEvent.SETTINGS, 0, build_settings(config_with(delay_ms=9)))
    finally:
        released.set()
    live_loop._thread.join()
    assert live_loop.state.settings.delay_s == 0
    assert EngineEvent.SETTINGS not in live_loop.journal_reader().read().rows["kind"]
