"""Runs the simulated rig in a process of its own, for the demo and for tests."""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import Self

from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.settings import FAULTS, Simulation, StreamDelivery
from eegtrigd.simulator.stimulators.device import Panel
from eegtrigd.simulator.trigger_path import ReceivedPulse
from eegtrigd.simulator.typed_lines import TypedLines
from eegtrigd.sources.liblsl import load_pylsl, use_loopback


class SimulatorProcess:
    """Starts the simulated rig as a child process, and controls it. It is a context manager.

    Inside the `with` block, `stream` is the `stream` section of a config that reads the rig over
    loopback, and `port` is the trigger box's serial port. `stimulator_port` is the stimulator's
    serial port, or None for a stimulator that is dialled by hand.
    """

    def __init__(self, simulation: Simulation, delivery: StreamDelivery) -> None:
        self._settings = (simulation, delivery)
        self.name = delivery.name
        self._pulses: list[ReceivedPulse] = []
        self._panels: queue.SimpleQueue[Panel] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        use_loopback()
        load_pylsl()  # a missing library then gives one message, from this process
        self._process = process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C must not reach the child, which ends with its input
        )
        assert process.stdin and process.stdout
        self.pid = process.pid
        pickle.dump(self._settings, process.stdin)
        process.stdin.flush()
        if not (ports := process.stdout.readline()):
            process.communicate()
            raise EegtrigdError("The simulator did not start. Its own message is above.")
        self.port, self.stimulator_port, self.stream = json.loads(ports)
        self._reader = threading.Thread(target=self._read_messages, daemon=True)
        self._reader.start()
        return self

    def __exit__(self, *_: object) -> None:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.close()
        self._process.wait()
        self._reader.join()
        self._process.stdout.close()

    def pulses(self) -> list[ReceivedPulse]:
        """Return every pulse so far. A pulse is listed about one chunk after it arrives."""
        return list(self._pulses)

    def dial(self, intensity_pct: int) -> None:
        """Turn the stimulator's dial, and return once it is turned."""
        self._send_line(f"{intensity_pct:d}")
        self.panel()

    def move_coil(self, x_mm: float, y_mm: float) -> None:
        self._send_line(f"coil {x_mm:.1f} {y_mm:.1f}")

    def inject(self, fault: str) -> None:
        """Cause one of FAULTS, within a chunk's time."""
        if fault not in FAULTS:
            raise ValueError(f"{fault!r} is none of {', '.join(FAULTS)}")
        self._send_line(fault)

    def panel(self) -> Panel:
        """Return the stimulator's true state."""
        self._send_line("panel")
        return self._panels.get(timeout=30)

    def _send_line(self, line: str) -> None:
        assert self._process.stdin
        self._process.stdin.write(f"{line}\n".encode())
        self._process.stdin.flush()

    def _read_messages(self) -> None:
        """Collect the pulses and panels that the child prints, until the child ends."""
        for kind, values in map(json.loads, self._process.stdout or ()):
            if kind == "pulse":
                self._pulses.append(ReceivedPulse(*values))
            else:
                self._panels.put(Panel(values[0], values[1], tuple(values[2])))


def _serve() -> None:
    """Run the rig in the child: read commands from stdin, and print JSON lines to stdout."""
    from eegtrigd.simulator.amplifier import Amplifier
    from eegtrigd.simulator.generator import Generator

    def send(*message: object) -> None:
        print(json.dumps(message), flush=True)

    def handle_input() -> bool:
        """Carry out the waiting commands, and return whether the input has closed."""
        for line in lines.take():
            if line == "panel":
                send("panel", trigger_path.stimulator.panel())
            else:
                trigger_path.operate(line)
        return lines.ended

    simulation, delivery = pickle.load(sys.stdin.buffer)
    amplifier = Amplifier(Generator(simulation), delivery, simulation.stimulation)
    trigger_path = amplifier.trigger_path
    lines = TypedLines(sys.stdin.fileno())
    try:
        send(trigger_path.port, trigger_path.stimulator_port, amplifier.stream)
        amplifier.run(lambda pulse: send("pulse", pulse), handle_input)
    finally:
        amplifier.close()


if __name__ == "__main__":
    _serve()
