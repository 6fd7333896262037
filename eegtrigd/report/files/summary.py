"""summary.json: a session's statistics. New fields go at the end of their mapping."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from eegtrigd import __version__
from eegtrigd.compiled.kernels import Floats
from eegtrigd.report.files.formats import FORMAT_VERSION
from eegtrigd.report.findings import Findings
from eegtrigd.report.session.pacing import measure_pacing, timing_values
from eegtrigd.report.session.trials import rejected_numbers
from eegtrigd.report.text.methods import methods_paragraph
from eegtrigd.report.text.problems import problems
from eegtrigd.report.text.verdict import headline, results

_OF_POSITIONS = ["kind", "coordinate_system", "matched_by", "jitter_ms", "pulsed_trials"]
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
