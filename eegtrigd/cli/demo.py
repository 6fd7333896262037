"""`eegtrigd demo` runs a short session on the simulator, and compares it with the known truth."""

import cmath
import contextlib
import math
import random
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from eegtrigd.client import Status
from eegtrigd.errors import ConfigError, EegtrigdError

if TYPE_CHECKING:
    from eegtrigd.daemon.daemon_subprocess import ChildDaemon
    from eegtrigd.simulator.process import SimulatorProcess
    from eegtrigd.simulator.trigger_path import ReceivedPulse

# The simulated delays are not in the config. The daemon measures their sum from the TMS artefacts.
_AMPLIFIER_DELAY_MS = 5
_STIMULATOR_DELAY_MS = 2
_THRESHOLD_PCT = 48  # the simulated motor threshold, which --study hunts for
# The demo's config is _CONFIG, plus _STUDY with --study, _DAY with --screen, or else _ONE_BLOCK.
_CONFIG = {
    "montage": "c3-hjorth",
    "band_hz": [8, 12],
    "mains_hz": 50,
    "delay_ms": 0,
    "delivery": {"follow_delay": True},
    "power_threshold": {"amplitude_uv": 8},
    "refractory_s": 0.6,
    "emg": {"channels": ["APB"]},
}
_ONE_BLOCK = {"safety": {"min_interval_s": 0.5}, "catch_share": 0.4}
_TARGETS_DEG = {"peak": 0, "trough": 180}
_S_PER_TRIAL = 0.75  # as a rule
_MAIN_BLOCK = {
    "name": "main",
    "intensity_pct_rmt": 120,
    "conditions": [
        {"name": "peak", "target_phase_deg": 0, "trials": 10},
        {"name": "trough", "target_phase_deg": 180, "trials": 10},
    ],
}
_STUDY = {
    "safety": {"min_interval_s": 0.5, "max_intensity_pct_mso": 80},
    "blocks": [
        {"name": "baseline", "rest_s": 3},
        {
            "name": "rmt",
            "threshold": {"start_pct_mso": 40, "pulses": 24},
            "target_phase_deg": "any",
        },
        _MAIN_BLOCK,
    ],
}
# With --screen, the user is the operator of this day.
_DAY = {
    "refractory_s": 1.5,
    "safety": {"max_intensity_pct_mso": 80},
    "blocks": [
        {"name": "search", "hotspot": {"start_pct_mso": 55}},
        {"name": "baseline", "rest_s": 5},
        {"name": "rmt", "threshold": {"pulses": 24}, "target_phase_deg": "any"},
        _MAIN_BLOCK,
    ],
}
_HOT_SPOT_WITHIN_MM = (10, 18)  # how far from where the coil begins, in a random direction
_MAP_SD_MM = 12
_HOW_TO_PRACTISE = """\
You are the operator. The amplifier, the stimulator and the person are simulated.
  1. Click Arm. Move the coil in the small square, and press N for each new spot.
  2. Leave the coil where the MEPs are largest, and click End search.
  3. Click Arm for the rest, again for the threshold, and again for the main block.
Escape disarms. The report is written when the day is done, or when you press Ctrl-C here."""
_LONGEST_BLOCK_S = 120  # a block that takes longer is reported as an error
_DEFAULT_DURATION_S = 20
_RESULTS_SHOWN_S = 5  # how long the screen stays up after the last block


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The session folder. By default a new one in sessions/."),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(min=3, max=300, help="About how long to stimulate. By default 20."),
    ] = None,
    study: Annotated[
        bool, typer.Option("--study", help="A short study day: rest, threshold, main block.")
    ] = False,
    screen: Annotated[
        bool, typer.Option("--screen", help="Work a short day yourself, on the operator's screen.")
    ] = False,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="With --screen, only print the page's address.")
    ] = False,
) -> None:
    """Run the whole loop on a simulated amplifier and box, over LSL on this machine only."""
    from eegtrigd.daemon.daemon_subprocess import ChildDaemon
    from eegtrigd.record.session_writer import refuse_used_folder
    from eegtrigd.report.writing import write_report
    from eegtrigd.simulator.process import SimulatorProcess
    from eegtrigd.simulator.settings import (
        Oscillation,
        SimulatedMuscle,
        Simulation,
        Stimulation,
        StreamDelivery,
    )

    if (study or screen) and seconds:
        flag = "--screen" if screen else "--study"
        raise ConfigError(f"{flag} runs until its blocks are done: leave out --seconds.")
    study = study or screen
    out = out or Path("sessions", f"demo-{datetime.now():%Y%m%d-%H%M%S}")
    refuse_used_folder(out)
    muscle = SimulatedMuscle(threshold_pct=_THRESHOLD_PCT if study else None)
    if screen:
        hot_spot = cmath.rect(random.uniform(*_HOT_SPOT_WITHIN_MM), random.uniform(0, math.tau))
        muscle = replace(muscle, center_mm=(hot_spot.real, hot_spot.imag), map_sd_mm=_MAP_SD_MM)
    simulation = Simulation(
        rhythms=(Oscillation(burst_s=1.0),),
        muscles=(muscle,),
        stimulation=Stimulation("magventure" if study else "manual", delay_ms=_STIMULATOR_DELAY_MS),
    )
    with (
        tempfile.TemporaryDirectory(prefix="eegtrigd-") as scratch,
        SimulatorProcess(
            simulation, StreamDelivery(jitter_ms=1, delay_ms=_AMPLIFIER_DELAY_MS)
        ) as simulator,
    ):
        wiring: dict[str, object] = {
            "stream": {"name": simulator.name},
            "box": {"kind": "serial", "port": simulator.port},
        }
        if study:
            wiring["stimulator"] = {"kind": "magventure", "port": simulator.stimulator_port}
        if screen:
            with ChildDaemon(_CONFIG | _DAY | wiring, Path(scratch), out.absolute()) as daemon:
                status = _serve_screen(daemon, simulator, opens_browser=not no_browser)
        else:
            config = _CONFIG | (_STUDY if study else _ONE_BLOCK) | wiring
            if not study:
                each = round((seconds or _DEFAULT_DURATION_S) / _S_PER_TRIAL / len(_TARGETS_DEG))
                config["conditions"] = [
                    {"name": name, "target_phase_deg": target_deg, "trials": each}
                    for name, target_deg in _TARGETS_DEG.items()
                ]
            with ChildDaemon(config, Path(scratch), out.absolute(), "--arm") as daemon:
                status = _show_progress(daemon, study)
        received = simulator.pulses()
    for warning in filter(None, [*status["warnings"], status["last_fault"]]):
        print(f"Note: {warning}")
    _print_measurements(status)
    if not screen:
        _print_errors(out, received)
    elif received:
        off_mm = math.dist((received[-1].x_mm, received[-1].y_mm), muscle.center_mm)
        print(f"  hot spot      the last pulse was {off_mm:.0f} mm from it")
    print(f"Report: {write_report(out)}")


def _serve_screen(
    daemon: "ChildDaemon", simulator: "SimulatorProcess", *, opens_browser: bool
) -> Status:
    """Serve the operator's screen until the day is done or Ctrl-C is pressed."""
    from eegtrigd.cli.screen import DEFAULT_PEDAL, announce
    from eegtrigd.screen.relay import Relay
    from eegtrigd.screen.server import ScreenServer

    with ScreenServer(Relay(daemon.socket_path, simulator), DEFAULT_PEDAL) as server:
        daemon.wait_for_state("waiting", "disarmed", has_session=False)
        announce(server.address, opens_browser=opens_browser)
        print(_HOW_TO_PRACTISE, flush=True)
        status = daemon.client.status()
        with contextlib.suppress(KeyboardInterrupt):
            daemon.wait_for_state("disarmed", "armed", "fault")
            while (status := daemon.client.status())["state"] != "finished":
                time.sleep(0.2)
            time.sleep(_RESULTS_SHOWN_S)
    return status


def _show_progress(daemon: "ChildDaemon", has_blocks: bool) -> Status:
    """Show a progress bar until the trials are done."""
    from rich.progress import BarColumn, Progress, TextColumn

    with Progress(BarColumn(20), TextColumn("{task.description}", markup=False)) as progress:
        task = progress.add_task("starting (the first start compiles the loop)", total=None)
        daemon.wait_for_state("armed", "resting")
        updates = _progress_by_block(daemon) if has_blocks else _progress_by_trial(daemon)
        for share, text in updates:
            progress.update(task, total=1, completed=share, description=text)
            time.sleep(0.1)
        status = daemon.client.disarm()
        progress.update(task, completed=1, description=f"{status['pulses']} pulses")
        time.sleep(1)  # the last catch trial's true phase needs the EEG after it
    return status


def _progress_by_trial(daemon: "ChildDaemon") -> Iterator[tuple[float, str]]:
    """Yield the share of the trials that are done and a line of status, while it is armed."""
    deadline_s = time.monotonic() + _LONGEST_BLOCK_S
    while (status := daemon.client.status())["state"] == "armed":
        total = status["total_trials"] or 1
        if time.monotonic() > deadline_s + _S_PER_TRIAL * total:
            return
        yield status["trials"] / total, f"{status['pulses']} pulses; {status['reason']}"


def _progress_by_block(daemon: "ChildDaemon") -> Iterator[tuple[float, str]]:
    """Yield the current block's progress and a line of status, until the session finishes.

    Each block is started with `arm`, as an operator would do.
    """
    deadline_s = time.monotonic() + _LONGEST_BLOCK_S
    while (status := daemon.client.status())["state"] != "finished":
        if status["state"] == "fault" or time.monotonic() > deadline_s:
            raise EegtrigdError(f"Block {status['block']} did not finish: {status['reason']}")
        if status["state"] == "disarmed":
            if status["block"] == "main" and status["threshold_pct_mso"] is None:
                # Now and then a valid hunt has its threshold refused, so hunt again.
                status = daemon.client.redo("rmt")
            print(f"Arming for {status['arm_starts']}")
            daemon.client.arm()
            deadline_s = time.monotonic() + _LONGEST_BLOCK_S
        text = f"{status['block']}: {status['pulses']} pulses; {status['reason']}"
        yield status["block_progress"] or 0, text


def _print_measurements(status: Status) -> None:
    """Print the delay and the threshold that the daemon measured, beside their true values."""
    print("Found by the daemon, which was not told:")
    found_ms = status["measured_delay_ms"]
    true_ms = _AMPLIFIER_DELAY_MS + _STIMULATOR_DELAY_MS
    found = "too few pulses" if found_ms is None else f"{found_ms:.1f} ms"
    print(f"  delay         {found} (truly {true_ms} ms)")
    if found_pct := status["threshold_pct_mso"]:
        print(f"  threshold     {found_pct:.1f} % (truly {_THRESHOLD_PCT} %)")


def _print_errors(folder: Path, received: "list[ReceivedPulse]") -> None:
    """Print the phase and timing errors of the pulses, as the simulated box received them."""
    import numpy as np

    from eegtrigd.phase.circular import summarise
    from eegtrigd.record.session_folder import open_folder

    sent = [row for row in open_folder(folder).pulses() if row.trial_type == "pulse"]
    if not sent or len(sent) != len(received):
        raise EegtrigdError(
            f"{len(sent)} pulses were sent and {len(received)} reached the simulated box. "
            f"See log.jsonl and timeline.tsv in {folder}."
        )
    pairs = [
        (row, arrived)
        for row, arrived in zip(sent, received, strict=True)
        if math.isfinite(row.target_phase_deg) and arrived.intensity_pct
    ]
    phase = summarise(
        np.radians([arrived.true_phase_deg - row.target_phase_deg for row, arrived in pairs])
    )
    late_ms = [
        1000 * (arrived.monotonic_s - row.lsl_time_s) + row.delay_ms + row.lateness_ms
        for row, arrived in pairs
    ]
    print(f"Measured at the simulated box, over {len(pairs)} pulses:")
    print(f"  phase error   bias {phase.bias_deg:+.1f} deg, circular SD {phase.sd_deg:.1f} deg")
    print(f"  timing error  median {np.median(late_ms):+.3f} ms, SD {np.std(late_ms):.3f} ms")
