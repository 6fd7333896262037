"""Threads, real-time set-up, the state machine, the control socket, systemd, the recorder."""
