"""The rules of a session: arming, the dose, blocks and permits. It does no I/O."""
