"""The files behind a session's page: summary.json and the TSV tables.

New fields and columns go at the end. docs/report-methods.md describes them.
"""

from collections import Counter
from dataclasses import asdict, astuple
from itertools import product
from typing import Any

import numpy as np

from eegtrigd import __version__
from eegtrigd.compiled.kernels import Floats
from eegtrigd.record.columns import TRIALS_TABLE
from eegtrigd.report.eeg.analysis import EegFindings
from eegtrigd.report.findings import Findings
from eegtrigd.report.formats import FORMAT_VERSION, Rows, rows_of, tsv_text
from eegtrigd.report.session.trials import measure_pacing, rejected_numbers, timing_values
from eegtrigd.report.statistics.contrasts import Contrast
from eegtrigd.report.text.methods import methods_paragraph
from eegtrigd.report.text.problems import problems
from eegtrigd.report.text.verdict import headline, results

# The attributes of `CoilPositions` that go into summary.json.
_POSITION_FIELDS = ["kind", "coordinate_system", "matched_by", "jitter_ms", "pulsed_trials"]
_POSITION_FIELDS += ["matched_trials", "untracked_trials", "spare_samples"]

# In the order of the fields of `Contrast`.
CONTRAST_COLUMNS = ["first", "second", "first_n", "second_n", "ratio", "ratio_low", "ratio_high"]
CONTRAST_COLUMNS += ["effect_size", "effect_size_low", "effect_size_high"]
CONTRAST_COLUMNS += ["t", "degrees_of_freedom", "p", "adjusted_p"]

_MEP_COLUMNS = ["muscle", "trial", "condition", "phase_deg", "mep_uv", "background_uv"]
_MEP_COLUMNS += ["mep_rejected", "block", "mep_latency_ms"]


def summarise(findings: Findings) -> dict[str, Any]:
    """Return the content of summary.json, which the page also uses."""
    holds = Counter(row.hold for row in findings.timeline)
    teps = _teps(findings)  # this comes first, since it can add to the problems
    labels = {rhythm.position: rhythm.label for rhythm in findings.rhythms}
    withheld: Counter[str] = Counter()
    for folder in findings.folders:
        withheld.update(folder.metadata.withheld)
    return {
        "format_version": FORMAT_VERSION,
        "eegtrigd": __version__,
        "verdict": headline(findings),
        "problems": problems(findings),
        "pulses": findings.count("pulse"),
        "catch_trials": findings.count("catch"),
        "phase": _phase(findings),
        "conditions": {
            condition.label: {
                "pulses": findings.count("pulse", condition),
                "catch_trials": findings.count("catch", condition),
                "phase": findings.accuracy_by_condition[condition.label],
                "block": condition.block,
                "name": condition.name,
                "counted_trials": int(condition.counted.sum()),
            }
            | asdict(measure_pacing(findings.frame, condition.counted))
            | {"rhythm": labels.get(condition.rhythm)}
            for condition in findings.conditions
        },
        "signal": _signal(findings.rhythms[0].eeg),
        "timing": _timing(findings),
        "withheld": dict(withheld),
        "share_of_time": {name: count / holds.total() for name, count in holds.most_common()},
        "muscles": {
            muscle.meps.muscle: {
                "rejected": muscle.rejected,
                "means": muscle.means,
                "modulation": muscle.modulation,
                "maps": {name: motor_map.size for name, motor_map in muscle.maps.items()},
                "blocks": muscle.effects,
                "latencies_ms": muscle.latencies_ms,
                "before_and_after": findings.mep_changes[muscle.meps.muscle],
            }
            for muscle in findings.muscles
        },
        "methods": methods_paragraph(findings),
        "results": results(findings),
        "participant": findings.metadata.participant,
        "folders": [folder.files.path.resolve().name for folder in findings.folders],
        "rejected_trials": rejected_numbers(findings.frame),
        "thresholds": {hunt.block: hunt.result for hunt in findings.hunts},
        "changes": findings.changes,
        "notes": _timed_entries(findings, "notes"),
        "lapsed_cues": _timed_entries(findings, "lapsed_cues"),
        "positions": _positions(findings),
        "rhythms": {
            one.label: {"phase": findings.accuracy_by_rhythm[one.label], "signal": _signal(one.eeg)}
            for one in findings.rhythms
        },
        "repeated_times": findings.kept_times,
        "tep": teps,
    }


def _teps(findings: Findings) -> dict[str, Any] | None:
    if not (teps := findings.teps):
        return None
    return {
        "conditions": {
            one.condition.label: {"trials": one.trials, "catch_trials": one.catch_trials}
            for one in teps.conditions
        },
        "dropped_channels": teps.dropped_channels,
        "dropped_trials": teps.dropped_trials,
    }


def _positions(findings: Findings) -> dict[str, Any] | None:
    coil = findings.coil
    if coil is None:
        return None
    fields = {name: getattr(coil, name) for name in _POSITION_FIELDS}
    return fields | {"far_trials": int(coil.far.sum())}


def _phase(findings: Findings) -> dict[str, Any]:
    return {
        "basis": findings.basis,
        "all": findings.accuracy,
        "on_other_basis": findings.other_accuracy,
        "true_phase_uncertainty_deg": findings.phases.true_uncertainty_deg,
        "by_amplitude": [
            {"amplitude_uv": value} | asdict(accuracy) for value, accuracy in findings.by_amplitude
        ],
        "by_expected_error": [
            {"expected_error_deg": value} | asdict(accuracy)
            for value, accuracy in findings.by_expected_error
        ],
    }


def _signal(eeg: EegFindings) -> dict[str, Any] | None:
    spectrum = eeg.spectrum
    if spectrum is None:
        return None
    figures = {
        name: getattr(spectrum, name) for name in ("peak_hz", "peak_db", "band_share", "slope")
    }
    return figures | {"window_s": eeg.spectrum_window_s, "windows": spectrum.windows}


def _timing(findings: Findings) -> dict[str, Any]:
    values = timing_values(findings.frame, findings.rows)
    spreads = {name: _spread(numbers) for name, numbers in values.items()}
    # The measured delay goes last, as the fields of a released format keep their order.
    delay = {"measured_delay_ms": spreads.pop("measured_delay_ms")}
    lags_ms = findings.measured_lags_ms
    lag_ms = float(np.median(lags_ms)) if lags_ms.size else None
    return spreads | {"gaps": findings.gaps, "artefact_lag_ms": lag_ms} | delay


def _spread(values: Floats) -> dict[str, float] | None:
    if not values.size:
        return None
    names = ("min", "median", "p99", "max")
    figures = np.percentile(values, [0, 50, 99, 100])
    return dict(zip(names, figures, strict=True)) | {"count": values.size}


def _timed_entries(findings: Findings, kind: str) -> list[dict[str, Any]]:
    """Return the folders' entries of one kind, with their times on the session's axis."""
    return [
        dict(entry) | {"time_s": folder.start_s + entry.time_s}
        for folder in findings.folders
        for entry in getattr(folder.metadata, kind)
    ]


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
        "tep": _tep,
    }
    return {f"{name}.tsv": tsv_text(rows(findings)) for name, rows in tables.items()}


def _trials(findings: Findings) -> Rows:
    return rows_of(findings.frame[TRIALS_TABLE])


def _averages(findings: Findings) -> Rows:
    yield ["condition", "time_ms", "mean_uv", "standard_error_uv", "block", "trials"]
    for condition in findings.conditions:
        if average := findings.averages.get(condition.label):
            curves = average.times_ms, average.mean_uv, average.standard_error_uv
            for row in zip(*curves, strict=True):
                yield [condition.name, *row, condition.block, average.trials]


def _spectrum(findings: Findings) -> Rows:
    yield ["frequency_hz", "power_uv2_per_hz", "background_uv2_per_hz", "rhythm"]
    for rhythm in findings.rhythms:
        if spectrum := rhythm.eeg.spectrum:
            curves = spectrum.frequencies_hz, spectrum.power, spectrum.background
            yield from ([*row, rhythm.label] for row in zip(*curves, strict=True))


def _tep(findings: Findings) -> Rows:
    yield ["block", "condition", "channel", "time_ms", "uv"]
    if teps := findings.teps:
        for one in teps.conditions:
            for channel, values_uv in zip(teps.channels, one.values_uv.round(3), strict=True):
                names = one.condition.block, one.condition.name, channel
                yield from ([*names, *row] for row in zip(teps.times_ms, values_uv, strict=True))


def _meps(findings: Findings) -> Rows:
    frame = findings.mep_frame().dropna(subset="muscle")
    own_names = {"mep_rejected": "rejected", "mep_latency_ms": "latency_ms"}
    return rows_of(frame[_MEP_COLUMNS].rename(columns=own_names))


def _mep_averages(findings: Findings) -> Rows:
    yield ["muscle", "condition", "time_ms", "mean_uv", "block", "trials"]
    for muscle, condition in product(findings.muscles, findings.conditions):
        if condition.label in muscle.mean_traces_uv:
            trials = muscle.means[condition.label].trials
            for row in zip(
                muscle.meps.times_ms, muscle.mean_traces_uv[condition.label], strict=True
            ):
                yield [muscle.meps.muscle, condition.name, *row, condition.block, trials]


def _maps(findings: Findings) -> Rows:
    yield ["muscle", "condition", "x_mm", "y_mm", "mep_uv", "block"]
    for muscle, condition in product(findings.muscles, findings.conditions):
        if findings.map_grid and (motor_map := muscle.maps.get(condition.label)):
            for pixel in np.argwhere(np.isfinite(motor_map.values_uv)):
                at_mm = findings.map_grid.corner_mm + pixel
                mep_uv = motor_map.values_uv[*pixel]
                yield [muscle.meps.muscle, condition.name, *at_mm, mep_uv, condition.block]


def _contrasts(findings: Findings) -> Rows:
    yield ["muscle", "block", *CONTRAST_COLUMNS, "second_block", "minutes"]
    for muscle in findings.muscles:
        for block, effects in muscle.effects.items():
            for contrast in effects.contrasts:
                yield [muscle.meps.muscle, block, *contrast_cells(contrast), block, None]
        for change in findings.mep_changes[muscle.meps.muscle]:
            cells = contrast_cells(change.contrast)
            yield [muscle.meps.muscle, change.block, *cells, change.baseline_block, change.minutes]


def contrast_cells(contrast: Contrast) -> list[object]:
    """Return a contrast's fields in order, with each pair of numbers as two cells."""
    fields = astuple(contrast)
    return [cell for field in fields for cell in (field if isinstance(field, tuple) else [field])]
