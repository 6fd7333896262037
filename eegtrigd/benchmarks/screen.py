"""Times the operator's screen in a real browser: python -m eegtrigd.benchmarks.screen

It needs the `benchmark` extra and Chromium. The real daemon fires at a simulated person with two
muscles. `--minutes` then leaves the page open, and follows the memory.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import typer
from playwright.sync_api import Browser, Page, sync_playwright

from eegtrigd.benchmarks.endurance import config_for
from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Oscillation, SimulatedMuscle, Simulation, StreamDelivery

_MUSCLES = ["APB", "FDI"]
_KEY_PRESSES = 40
_ROUNDS, _ROUND_S = 4, 30  # the page is closed and open by turns, so many times each
_BROWSERS = ("chromium", "chromium-browser", "google-chrome")

# These run in the page. The first notes when a key goes down, and when the daemon's answer is back.
_TIME_KEYS = """() => {
  window.keysMs = [];
  let pressedMs;
  addEventListener("keydown", (key) => (pressedMs = key.timeStamp), true);
  new PerformanceObserver((list) => list.getEntries().forEach((entry) => {
    if (entry.name.endsWith("/disarm")) keysMs.push(entry.responseEnd - pressedMs);
  })).observe({ type: "resource" });
}"""
# The second notes the time of day of the first frame that is painted after the MEP has changed.
_TIME_MEPS = """() => {
  window.drawnMs = [];
  const note = () => setTimeout(() => drawnMs.push(Date.now()));
  new MutationObserver(() => requestAnimationFrame(note))
    .observe(document.querySelector(".muscle .mean"), { childList: true });
}"""


def browser_program() -> str | None:
    return next(filter(None, map(shutil.which, _BROWSERS)), None)


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    """Start the machine's own Chromium without a window, or say what to install."""
    if not (program := browser_program()):
        raise EegtrigdError("This needs a browser. On Debian: sudo apt install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextlib.contextmanager
def screen_process(socket_path: Path, *flags: str) -> Iterator[tuple[int, str]]:
    """Run `eegtrigd screen` for the daemon at that socket. Yield its process ID and its address."""
    with subprocess.Popen(
        [sys.executable, "-m", "eegtrigd", "screen", "--no-browser", *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=os.environ | {"EEGTRIGD_SOCKET": str(socket_path)},
    ) as process:
        try:
            assert process.stdout
            yield process.pid, process.stdout.readline().strip()
        finally:
            process.terminate()


@contextlib.contextmanager
def open_page(browser: Browser, address: str) -> Iterator[Page]:
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    try:
        page.goto(address)
        page.wait_for_selector("body:not(.silent)", timeout=60_000)
        yield page
    finally:
        page.close()


def benchmark(
    minutes: float = 0, timing: bool = True, channels: int = 64, rate_hz: float = 5000
) -> None:
    muscles = tuple(SimulatedMuscle(name) for name in _MUSCLES)
    simulation = Simulation(
        rate_hz, cap_labels(channels), (Oscillation(burst_s=None),), noise_uv=2, muscles=muscles
    )
    with (
        tempfile.TemporaryDirectory() as scratch,
        SimulatorProcess(simulation, StreamDelivery()) as rig,
        chromium() as browser,
    ):
        config = config_for(rig) | {"refractory_s": [1, 1.3], "emg": {"channels": _MUSCLES}}
        with (
            ChildDaemon(config, Path(scratch)) as daemon,
            screen_process(daemon.socket_path) as (screen_pid, address),
        ):
            daemon.wait_for_state("disarmed")
            if timing:
                _time_keys(daemon, browser, address)
                _time_pulses(daemon, rig, browser, address)
            if minutes:
                daemon.client.arm()
                with open_page(browser, address) as page:
                    _follow_memory(page, daemon.process.pid, screen_pid, 60 * minutes)
                    print(f"the page says: {page.inner_text('#state')}, {page.inner_text('.mean')}")


def _print_spread(what: str, times_ms: list[float], decimals: int = 0) -> None:
    median, p99, worst = (f"{ms:.{decimals}f}" for ms in np.percentile(times_ms, [50, 99, 100]))
    print(f"{what}: median {median} ms, p99 {p99}, worst {worst}, of {len(times_ms)}", flush=True)


def _time_keys(daemon: ChildDaemon, browser: Browser, address: str) -> None:
    with open_page(browser, address) as page:
        page.evaluate(_TIME_KEYS)
        for wait_ms in np.random.default_rng(0).uniform(300, 600, _KEY_PRESSES):
            daemon.client.arm()
            page.wait_for_timeout(wait_ms)
            page.keyboard.press("Escape")
            page.wait_for_selector("#state.disarmed")
        _print_spread("from Escape to the answer of `disarm`", page.evaluate("keysMs"), 1)


def _time_pulses(
    daemon: ChildDaemon, rig: SimulatorProcess, browser: Browser, address: str
) -> None:
    """Print when each MEP is drawn, and how late pulses are with the page closed and open."""
    spans_s: dict[str, list[tuple[float, float]]] = {"closed": [], "open": []}
    drawn_s: list[float] = []
    daemon.client.arm()
    for _ in range(_ROUNDS):
        time.sleep(2)  # the last page has to close
        spans_s["closed"].append((time.monotonic(), time.monotonic() + _ROUND_S))
        time.sleep(_ROUND_S)
        with open_page(browser, address) as page:
            page.wait_for_timeout(2000)
            page.evaluate(_TIME_MEPS)
            spans_s["open"].append((time.monotonic(), time.monotonic() + _ROUND_S))
            page.wait_for_timeout(1000 * _ROUND_S)
            offset_s = time.time() - time.monotonic()
            drawn_s += [ms / 1000 - offset_s for ms in page.evaluate("drawnMs")]
    daemon.client.disarm()
    time.sleep(0.5)
    arrived_s = np.array([pulse.monotonic_s for pulse in rig.pulses()])
    since_pulse_s = drawn_s - arrived_s[np.searchsorted(arrived_s, drawn_s) - 1]
    _print_spread("from a pulse to its MEP on the page", (1000 * since_pulse_s).tolist())
    rows = open_folder(daemon.out).pulses()
    for name, spans in spans_s.items():
        pulses = [
            (row, at_s)
            for row, at_s in zip(rows, arrived_s, strict=True)
            if any(start_s < at_s < stop_s for start_s, stop_s in spans)
        ]
        written_ms = [row.lateness_ms + row.write_ms for row, _ in pulses]
        read_ms = [row.lateness_ms + 1000 * (at_s - row.lsl_time_s) for row, at_s in pulses]
        _print_spread(f"page {name}, from the planned moment to the write's end", written_ms, 3)
        _print_spread(f"page {name}, from the planned moment to the pty's far end", read_ms, 3)


def _follow_memory(page: Page, daemon_pid: int, screen_pid: int, seconds: float) -> None:
    """Print the memory of the daemon, the server and the page after each sixth of the time."""
    browser = page.context.browser
    assert browser
    tools = page.context.new_cdp_session(page)
    for _ in range(6):
        page.wait_for_timeout(1000 * seconds / 6)
        tools.send("HeapProfiler.collectGarbage")
        heap_mb = tools.send("Runtime.getHeapUsage")["usedSize"] / 1e6
        processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")
        browser_mb = sum(_resident_mb(each["id"]) for each in processes["processInfo"])
        print(
            f"MB: daemon {_resident_mb(daemon_pid):.1f}, server {_resident_mb(screen_pid):.1f}, "
            f"browser {browser_mb:.0f}, the page's own heap {heap_mb:.2f}",
            flush=True,
        )


def _resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


if __name__ == "__main__":
    typer.run(benchmark)
