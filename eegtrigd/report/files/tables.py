"""A session's TSV files. docs/report.md describes them. New columns go at the end."""

from dataclasses import astuple
from itertools import product

import numpy as np

from eegtrigd.report.files.formats import Rows, tsv_text
from eegtrigd.report.findings import Findings
from eegtrigd.report.session.pacing import intervals_s
from eegtrigd.report.session.trials import column
from eegtrigd.report.statistics.contrasts import Contrast

CONTRAST_COLUMNS = ["first", "second", "first_n", "second_n", "ratio", "ratio_low", "ratio_high"]
CONTRAST_COLUMNS += ["effect_size", "effect_size_low", "effect_size_high"]
CONTRAST_COLUMNS += ["t", "degrees_of_freedom", "p", "adjusted_p"]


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


def trial_columns(findings: Findings) -> dict[str, list[object]]:
    """Return the columns of trials.tsv by name."""
    trials, phases, coil = findings.trials, findings.eeg.phases, findings.coil
    true_deg, unknown = np.degrees(phases.true_rad), np.full(len(trials), np.nan)

    def copied(*names: str) -> dict[str, list[object]]:
        return {name: [getattr(trial.first, name) for trial in trials] for name in names}

    errors_mm = coil.target_error_mm if coil else unknown
    angles_deg = coil.angle_error_deg if coil else unknown
    is_judged = np.isfinite(errors_mm) | np.isfinite(angles_deg)
    columns = {
        **copied("trial", "onset", "trial_type", "condition", "target_phase_deg"),
        **copied("amplitude_uv", "expected_error_deg"),
        "true_phase_deg": true_deg % 360,
        "true_error_deg": (true_deg - column(trials, "target_phase_deg") + 180) % 360 - 180,
        "offline_phase_deg": np.degrees(phases.estimated_rad) % 360,
        **copied("block"),
        "folder": [findings.parts[trial.folder].folder.path.resolve().name for trial in trials],
        "landed_s": [trial.first.onset + trial.lags_s[0] for trial in trials],
        **copied("measured_delay_ms", "delivered", "intensity_pct_mso", "didt_a_per_us"),
        "interval_s": intervals_s(trials),
        **copied("long_wait"),
        "mep_uv": findings.meps_uv,
        "target_error_mm": errors_mm,
        "angle_error_deg": angles_deg,
        "far_from_target": np.where(is_judged, coil.far, np.nan) if coil else unknown,
        "rejected": [trial.rejection or "no" for trial in trials],
    }
    return {name: list(cells) for name, cells in columns.items()}


def _trials(findings: Findings) -> Rows:
    columns = trial_columns(findings)
    yield list(columns)
    yield from zip(*columns.values(), strict=True)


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
    sizes = ["mep_uv", "background_uv"]
    yield ["muscle", "trial", "condition", "phase_deg", *sizes, "rejected", "block", "latency_ms"]
    phases_deg = np.degrees(findings.stimuli.phases_rad) % 360
    for meps in (muscle.meps for muscle in findings.muscles):
        for index, row in enumerate(trial.first for trial in findings.trials):
            sizes_uv = meps.amplitudes_uv[index], meps.background_uv[index]
            which = meps.muscle, row.trial, row.condition
            rejected, latency_ms = meps.rejections[index] or "no", meps.latencies_ms[index]
            yield [*which, phases_deg[index], *sizes_uv, rejected, row.block, latency_ms]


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
