"""Fits a person's model to resting EEG. fitting.py has the steps in order."""
