"""Holds an external gate open while an LSL stream says that the coil is on its target.

    python coil_gate.py STREAM_NAME [GATE]

The stream's first channel is 1 on target and 0 off it, and is sent at least five times a second.
If the stream or this script stops, the gate closes by itself within half a second.
"""

import sys

import pylsl

from eegtrigd.client import Client, ConfigError, EegtrigdError

OPEN_FOR_S = 0.5


def main(stream_name: str, gate: str = "coil") -> None:
    found = pylsl.resolve_byprop("name", stream_name, timeout=10)
    if len(found) != 1:
        sys.exit(f"There are {len(found)} LSL streams called {stream_name}, and it needs one.")
    inlet = pylsl.StreamInlet(found[0], processing_flags=pylsl.proc_clocksync)
    daemon = Client()
    while True:
        sample, stamp_s = inlet.pull_sample()
        while inlet.samples_available():  # so that no old verdict is passed on
            sample, stamp_s = inlet.pull_sample()
        is_on_target, age_s = sample[0] == 1, max(pylsl.local_clock() - stamp_s, 0)
        try:
            daemon.allow(gate, max(OPEN_FOR_S - age_s, 0) if is_on_target else 0)
        except ConfigError as problem:  # the config has no such gate
            sys.exit(str(problem))
        except EegtrigdError as problem:  # the daemon has not started yet, or has ended
            print(problem, file=sys.stderr)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
