"""Times the path from a sample to the port: python -m eegtrigd.benchmarks.timing

`reaction` runs from the push of a sample that calls for a pulse to the byte at a pty. `scheduled`
is how far from a 40 Hz tone's peak that byte arrives. The stream has 64 channels at 1 kHz, sent
sample by sample from the first core: over LSL, or in one row as a NeurOne's packets. mne-lsl takes
part if the `benchmark` extra is installed.

`stolen` is the time for which a virtual machine's host ran something else. A run that lost more
than 0.2 % of its time that way is discarded, and made again.
"""

import contextlib
import functools
import importlib.util
import multiprocessing
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
import typer

from eegtrigd.benchmarks.contenders import (
    CONTENDERS,
    LABELS,
    OVER_NEURONE,
    SPIKE_UV,
    TONE_HZ,
    keep_busy,
    run_contender,
)
from eegtrigd.compiled.kernels import Floats
from eegtrigd.daemon import realtime_scheduling
from eegtrigd.daemon.threads import in_background
from eegtrigd.simulator.pty_box import PtyBox
from eegtrigd.simulator.senders.udp import NeurOneSender, loopback_target
from eegtrigd.sources.liblsl import load_pylsl, use_loopback

_RATE_HZ = 1000
_TRUE_RATE_HZ = _RATE_HZ * 1.0007  # slides the tone across the samples
_SPIKE_EVERY = 50  # samples
_WARM_UP_S = 4
_START_TIMEOUT_S = 120
_SENDER_PRIORITY = 60
_MOST_STOLEN_SHARE = 0.002
_ATTEMPTS = 4
_LOADS = ("idle", "other core busy", "busy Python thread")


@contextlib.contextmanager
def _process(target: Callable[..., None], *arguments: Any) -> Iterator[Any]:
    """Run `target` in a new process, which is terminated at the end of the `with` block."""
    process = multiprocessing.get_context("spawn").Process(target=target, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.terminate()
        process.join()


class _OverLsl:
    """Sends the benchmark's samples one by one over LSL."""

    def __init__(self) -> None:
        pylsl = load_pylsl()
        name = f"benchmark-{uuid.uuid4().hex[:8]}"
        info = pylsl.StreamInfo(name, "EEG", len(LABELS), _RATE_HZ, "float32", name)
        info.set_channel_labels(LABELS)
        info.set_channel_units("microvolts")
        self._outlet = pylsl.StreamOutlet(info)
        self.stream = {"name": name}

    def prepare(self, sample: np.ndarray, stamp_s: float) -> Callable[[], object]:
        """Return a function that sends the sample, so that only the sending is timed."""
        return functools.partial(self._outlet.push_chunk, sample, stamp_s)

    def close(self) -> None:
        del self._outlet


class _OverNeurOne(NeurOneSender):
    """Sends the benchmark's samples one by one as a NeurOne's packets."""

    def __init__(self) -> None:
        super().__init__(loopback_target(), LABELS, _RATE_HZ)

    def prepare(self, sample: np.ndarray, stamp_s: float) -> Callable[[], object]:
        """Return a function that sends the sample, so that only the sending is timed."""
        self.answer_join()
        return functools.partial(self.socket.sendto, self.packets(sample)[0], self._target)


def _send(name: str, seconds: float, wiring: "SimpleQueue[Any]") -> tuple[Floats, Floats, float]:
    """Stream the test signal, and return the times of the pulses, the spikes and the start.

    First, the stream's config section and the box's port are put on `wiring` for the contender.
    """
    # The box's stamping process inherits this core.
    realtime_scheduling.schedule_this_thread(min(os.sched_getaffinity(0)), _SENDER_PRIORITY)
    random = np.random.default_rng(0)
    sender = _OverNeurOne() if name == OVER_NEURONE else _OverLsl()
    with contextlib.closing(sender), contextlib.closing(PtyBox()) as box:
        wiring.put((sender.stream, box.port))
        origin_s = time.monotonic()
        index = 0
        pulses_s: list[float] = []
        spikes_s: list[float] = []
        while time.monotonic() < (
            pulses_s[0] + _WARM_UP_S + seconds if pulses_s else origin_s + _START_TIMEOUT_S
        ):
            index += 1
            sample = random.normal(0, 0.2, (1, len(LABELS))).astype(np.float32)
            angle_rad = 2 * np.pi * TONE_HZ * index / _TRUE_RATE_HZ
            is_spike = index % _SPIKE_EVERY == 0
            spike_uv = SPIKE_UV if is_spike else 0
            sample[0, :3] += 20 * np.cos(angle_rad), 20 * np.sin(angle_rad), spike_uv
            pulses_s += [time_s for time_s, code in box.arrivals() if code]
            push = sender.prepare(sample, origin_s + index / _TRUE_RATE_HZ)
            time.sleep(max(0, origin_s + index / _TRUE_RATE_HZ - time.monotonic()))
            if is_spike:
                spikes_s.append(time.monotonic())
            push()
            time.sleep(0.0005)  # liblsl's sender shares this core
    return np.array(pulses_s), np.array(spikes_s), origin_s


def _stolen_s() -> float:
    """Return how long the host has kept this machine's cores waiting, on average, so far."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def _unspoiled_errors_ms(name: str, task: str, load: str, seconds: float) -> tuple[Floats, float]:
    """Return a run's errors and the seconds stolen from it; no errors if every try was spoiled."""
    for _ in range(_ATTEMPTS):
        began_s, stolen_before_s = time.monotonic(), _stolen_s()
        errors_ms = _errors_ms(name, task, load, seconds)
        stolen_s = _stolen_s() - stolen_before_s
        if stolen_s <= _MOST_STOLEN_SHARE * (time.monotonic() - began_s):
            return errors_ms, stolen_s
        print(f"  discarded a run of {name}, from which the host stole {1000 * stolen_s:.0f} ms")
    return np.zeros(0), stolen_s


def _errors_ms(name: str, task: str, load: str, seconds: float) -> Floats:
    """Run one contender, and return how late each of its pulses was, after the warm-up."""
    wiring: SimpleQueue[Any] = SimpleQueue()
    with contextlib.ExitStack() as stack:
        if load == "other core busy":
            os.sched_setaffinity(stack.enter_context(_process(keep_busy)).pid, [0])
        # The sender has its own thread, so that the other processes do not inherit its scheduling.
        sending = in_background(lambda: _send(name, seconds, wiring), "sender")
        busy_thread = load == "busy Python thread"
        stack.enter_context(_process(run_contender, name, task, *wiring.get(), busy_thread))
        pulses_s, spikes_s, origin_s = sending.result()
    if pulses_s.size:
        pulses_s = pulses_s[pulses_s > pulses_s[0] + _WARM_UP_S]
    if task == "reaction":
        return np.array(1000 * (pulses_s - spikes_s[np.searchsorted(spikes_s, pulses_s) - 1]))
    # Each error is wrapped to lie between a quarter of a cycle early and three quarters late.
    return np.array(1000 * (((pulses_s - origin_s) * TONE_HZ + 0.25) % 1 - 0.25) / TONE_HZ)


def benchmark(seconds: float = 30, only: str = "") -> None:
    """Measure each case for so many seconds. `--only` picks the rows that contain a text."""
    use_loopback()
    names = [
        name for name in CONTENDERS if name != "mne-lsl" or importlib.util.find_spec("mne_lsl")
    ]
    print(f"{'':53}{'pulses':>7}{'median':>8}{'p99':>8}{'max':>8}{'SD':>8}{'stolen':>8}  (ms)")
    for task in ("reaction", "scheduled"):
        for load in _LOADS:
            medians_ms = {}
            for name in names:
                if only not in (row := f"{task}, {load}, {name}"):
                    continue
                errors_ms, stolen_s = _unspoiled_errors_ms(name, task, load, seconds)
                figures = []
                if errors_ms.size:
                    figures = [*np.percentile(abs(errors_ms), [50, 99, 100]), errors_ms.std()]
                    medians_ms[name] = figures[0]
                cells = "".join(f"{figure:8.3f}" for figure in figures)
                print(f"{row:53}{errors_ms.size:7}{cells:32}{1000 * stolen_s:8.0f}", flush=True)
            if task == "reaction" and {OVER_NEURONE, "pylsl loop"} <= set(medians_ms):
                share = medians_ms[OVER_NEURONE] / medians_ms["pylsl loop"]
                print(f"  the median over NeurOne is {share:.2f} of the pylsl loop's")


if __name__ == "__main__":
    typer.run(benchmark)
