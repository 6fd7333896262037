"""Reads recordings in EDF, BrainVision, FIF, EEGLAB and XDF. Start at opening.py."""
