"""From resting EEG to a fitted model."""
