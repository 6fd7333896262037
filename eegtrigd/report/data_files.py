"""The files behind a session's page: summary.json and the TSV tables.

New fields and columns go at the end. docs/report.md describes them.
"""

from collections import Counter
from dataclasses import asdict, astuple
from itertools import product
from typing import Any

import numpy as np

from eegtrigd import __version__
from eegtrigd.compiled.kernels import Floats
from eegtrigd.record.columns import TRIALS_TABLE
from eegtrigd.report.findings import Findings
from eegtrigd.report.formats import FORMAT_VERSION, Rows, rows_of, tsv_text
from eegtrigd.report.session.trials import measure_pacing, rejected_numbers, timing_values
from eegtrigd.report.statistics.contrasts import Contrast
from eegtrigd.report.text.methods import methods_paragraph
from eegtrigd.report.text.problems import problems
from eegtrigd.report.text.verdict import headline, results

_OF_POSITIONS = ["kind", "coordinate_system", "matched_by", "jitter_ms", "pulsed_trials"]

CONTRAST_COLUMNS = ["first", "second", "first_n", "second_n", "ratio", "ratio_low", "ratio_high"]


_OF_POSITIONS += ["matched_trials", "untracked_trials", "spare_samples"]


def summarise(findings: Findings) -> dict[str, Any]:
    holds = Counter(row.hold for row in findings.timeline)
    withheld = [Counter(part.metadata.withheld) for part in findings.parts]
    return {
        "format_version": FORMAT_VERSION,
        "eegtrigd": __version__,
        "verdict": headline(findings),
        "problems": problems(findings),
        "pulses": findings.count("pulse"),
        "catch_trials": findings.count("catch"),
        "phase": _phase(findings),
        "conditions": {
            group.label: {
                "pulses": findings.count("pulse", group),
                "catch_trials": findings.count("catch", group),
                "phase": findings.accuracy_by_condition[group.label],
                "block": group.block,
                "name": group.name,
                "counted_trials": int(group.counted.sum()),
            }
            | asdict(measure_pacing(findings.frame, group.counted))
            for group in findings.groups
        },
        "signal": _signal(findings),
        "timing": _timing(findings),
        "withheld": {name: sum(one[name] for one in withheld) for own in withheld for name in own},
        "share_of_time": {name: count / holds.total() for name, count in holds.most_common()},
        "muscles": {
            muscle.meps.muscle: {
                "rejected": muscle.rejected,
                "means": muscle.means,
                "modulation": muscle.modulation,
                "maps": {name: motor_map.size for name, motor_map in muscle.maps.items()},
                "blocks": muscle.effects,
                "latencies_ms": muscle.latencies_ms,
            }
            for muscle in findings.muscles
        },
        "methods": methods_paragraph(findings),
        "results": results(findings),
        "participant": findings.metadata.participant,
        "folders": [part.folder.path.resolve().name for part in findings.parts],
        "rejected_trials": rejected_numbers(findings.frame),
        "thresholds": {hunt.block: hunt.result for hunt in findings.hunts},
        "changes": findings.changes,
        "notes": _timed(findings, "notes"),
        "lapsed_cues": _timed(findings, "lapsed_cues"),
        "positions": findings.coil
        and {name: getattr(findings.coil, name) for name in _OF_POSITIONS}
        | {"far_trials": int(findings.coil.far.sum())},
    }


def _phase(findings: Findings) -> dict[str, Any]:
    return {
        "basis": findings.basis,
        "all": findings.accuracy,
        "on_other_basis": findings.other_accuracy,
        "true_phase_uncertainty_deg": findings.eeg.phases.true_uncertainty_deg,
        "by_amplitude": [
            {"amplitude_uv": value} | asdict(group) for value, group in findings.by_amplitude
        ],
        "by_expected_error": [
            {"expected_error_deg": value} | asdict(group)
            for value, group in findings.by_expected_error
        ],
    }


def _signal(findings: Findings) -> dict[str, Any] | None:
    spectrum = findings.eeg.spectrum
    if spectrum is None:
        return None
    figures = {
        name: getattr(spectrum, name) for name in ("peak_hz", "peak_db", "band_share", "slope")
    }
    return figures | {"window_s": findings.eeg.spectrum_window_s, "windows": spectrum.windows}


def _timing(findings: Findings) -> dict[str, Any]:
    values = timing_values(findings.frame, findings.rows)
    spreads = {name: _spread(numbers) for name, numbers in values.items()}
    delay = {"measured_delay_ms": spreads.pop("measured_delay_ms")}
    lags_ms = findings.measured_lags_ms
    lag_ms = float(np.median(lags_ms)) if lags_ms.size else None
    return spreads | {"gaps": findings.gaps, "artefact_lag_ms": lag_ms} | delay


def _spread(values: Floats) -> dict[str, float] | None:
    if not values.size:
        return None
    names, figures = ("min", "median", "p99", "max"), np.percentile(values, [0, 50, 99, 100])
    return dict(zip(names, figures, strict=True)) | {"count": values.size}


def _timed(findings: Findings, kind: str) -> list[dict[str, Any]]:
    """Return the folders' entries of one kind, with their times on the session's axis."""
    return [
        dict(entry) | {"time_s": part.start_s + entry.time_s}
        for part in findings.parts
        for entry in getattr(part.metadata, kind)
    ]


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
        if findings.map_grid and (motor_map := muscle.maps.get(group.label)):
            for pixel in np.argwhere(np.isfinite(motor_map.values_uv)):
                at_mm, mep_uv = findings.map_grid.corner_mm + pixel, motor_map.values_uv[*pixel]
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
