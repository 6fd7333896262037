"""Which trial is next, and what the last one did. It does no I/O."""
