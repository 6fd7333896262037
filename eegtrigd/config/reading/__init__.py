"""Turns a config file, as it was saved, into the keys and values that the schema takes."""
