"""Adds session folders to an EEG-BIDS dataset."""
