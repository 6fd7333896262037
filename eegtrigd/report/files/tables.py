"""A session's TSV files. docs/report.md describes them. New columns go at the end."""

from dataclasses import astuple
from itertools import product

import numpy as np

from eegtrigd.record.columns import TRIALS_TABLE
from eegtrigd.report.files.formats import Rows, rows_of, tsv_text
from eegtrigd.report.findings import Findings
from eegtrigd.report.statistics.contrasts import Contrast

CONTRAST_COLUMNS = ["first", "second", "first_n", "second_n", "ratio", "ratio_low", "ratio_high"]
CONTRAST_COLUMNS += ["effect_size", "effect_size_low", "effect_size_high"]
CONTRAST_COLUMNS += ["t", "degrees_of_freedom", "p", "adjusted_p"]
_MEP_COLUMNS = ["muscle", "trial", "condition", "phase_deg", "mep_uv", "background_uv"]
_MEP_COLUMNS += ["mep_rejected", "block", "mep_latency_ms"]


def table_files(findings: Findings) -> dict[str, str]:
    """Return each file's text by name. A table with nothing to hold has only its header."""
    tables = {
        "trials": _trials,
        "eeg_average": _averages,
        "spectrum": _spectrum,
        "meps": _meps,
        "mep_average": _mep_averages,
        "maps": _maps,
        "contrasts": _contrasts,
    }
    return {f"{name}.tsv": tsv_text(rows(findings)) for name, rows in tables.items()}


def _trials(findings: Findings) -> Rows:
    return rows_of(findings.frame[TRIALS_TABLE])


def _averages(findings: Findings) -> Rows:
    yield ["condition", "time_ms", "mean_uv", "standard_error_uv", "block", "trials"]
    for group in findings.groups:
        if average := findings.eeg.averages.get(group.label):
            curves = average.times_ms, average.mean_uv, average.standard_error_uv
            for row in zip(*curves, strict=True):
                yield [group.name, *row, group.block, average.trials]


def _spectrum(findings: Findings) -> Rows:
    yield ["frequency_hz", "power_uv2_per_hz", "background_uv2_per_hz"]
    if spectrum := findings.eeg.spectrum:
        yield from zip(spectrum.frequencies_hz, spectrum.power, spectrum.background, strict=True)


def _meps(findings: Findings) -> Rows:
    frame = findings.mep_frame().dropna(subset="muscle")
    own_names = {"mep_rejected": "rejected", "mep_latency_ms": "latency_ms"}
    return rows_of(frame[_MEP_COLUMNS].rename(columns=own_names))


def _mep_averages(findings: Findings) -> Rows:
    yield ["muscle", "condition", "time_ms", "mean_uv", "block", "trials"]
    for muscle, group in product(findings.muscles, findings.groups):
        if group.label in muscle.mean_traces_uv:
            trials = muscle.means[group.label].trials
            for row in zip(muscle.meps.times_ms, muscle.mean_traces_uv[group.label], strict=True):
                yield [muscle.meps.muscle, group.name, *row, group.block, trials]


def _maps(findings: Findings) -> Rows:
    yield ["muscle", "condition", "x_mm", "y_mm", "mep_uv", "block"]
    for muscle, group in product(findings.muscles, findings.groups):
        if findings.sheet and (motor_map := muscle.maps.get(group.label)):
            for pixel in np.argwhere(np.isfinite(motor_map.values_uv)):
                at_mm, mep_uv = findings.sheet.corner_mm + pixel, motor_map.values_uv[*pixel]
                yield [muscle.meps.muscle, group.name, *at_mm, mep_uv, group.block]


def _contrasts(findings: Findings) -> Rows:
    yield ["muscle", "block", *CONTRAST_COLUMNS]
    for muscle in findings.muscles:
        for block, effects in muscle.effects.items():
            for contrast in effects.contrasts:
                yield [muscle.meps.muscle, block, *contrast_cells(contrast)]


def contrast_cells(contrast: Contrast) -> list[object]:
    """Return the fields in order, with each pair as two cells."""
    fields = astuple(contrast)
    return [cell for field in fields for cell in (field if isinstance(field, tuple) else [field])]
