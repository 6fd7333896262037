"""The parts from which the estimators are built."""
