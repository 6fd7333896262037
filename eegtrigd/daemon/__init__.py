"""Runs a session live: its threads, devices, control socket and recorder. It holds no rules."""
