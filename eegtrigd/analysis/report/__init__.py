"""Turns a session or replay folder into one page, and the tables behind it."""

from eegtrigd.analysis.report.writing import write_report

__all__ = ["write_report"]
