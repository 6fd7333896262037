"""Tests of a whole rig. The package ends the simulated rig once they are done."""
