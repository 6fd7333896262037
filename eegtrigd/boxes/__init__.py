"""The trigger boxes, which turn a command into a TTL pulse. Each kind has a file of its name."""
