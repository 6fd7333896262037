"""Where samples come from: LSL inlets, recordings, the simulator."""
