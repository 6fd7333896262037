"""Turns a session or replay folder into one page, and the tables behind it."""
