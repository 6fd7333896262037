"""Recordings, in each format that labs have."""
