import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from eegtrigd.daemon.realtime_scheduling import give_way_to_the_kernel


def slice_ns():
    facts = Path("/proc/thread-self/sched")
    found = re.search(r"se.slice\s*:\s*(\d+)", facts.read_text()) if facts.exists() else None
    return int(found[1]) if found else None


def test_later_threads_get_a_longer_slice_and_keep_their_niceness():
    def after_giving_way():
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)
        give_way_to_the_kernel()
        with ThreadPoolExecutor() as later:
            return later.submit(lambda: (slice_ns(), os.nice(0))).result()

    with ThreadPoolExecutor() as own_thread:
        later_ns, niceness = own_thread.submit(after_giving_way).result()
    assert niceness == 19
    if slice_ns() is None or tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 12):
        pytest.skip("this kernel has no slices for single threads")
    assert later_ns > slice_ns()
