"""Tools for setting up a rig outside a session: installation, checks, and delay measurement."""
