"""Sends the simulated amplifier's samples, over LSL or UDP."""
