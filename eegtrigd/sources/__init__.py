"""Live sources of samples: LSL streams, and amplifiers that send over UDP."""
