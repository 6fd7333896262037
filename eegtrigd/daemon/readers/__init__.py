"""Reads the loop's rings from other threads, to record, measure and report what happened."""
