"""A study day that was interrupted: rest, a hunt, a curve, a redone block and a last one."""

from eegtrigd.simulator.settings import SimulatedMuscle
from tests.report.scripted import Pulse, trough_and_peak, write_session

LEVELS_PCT = [40, 46, 52, 58, 64, 72, 80]
HUNTED_PCT = [40, 50, 60, 54, 54, 47, 52, 49]
_CONDITIONS = trough_and_peak(5)[0]["conditions"]
CONFIG = {
    "participant": "p01",
    "stimulator": {"kind": "manual"},
    "safety": {"max_intensity_pct_mso": 90},
    "calibration": {"block": "rest"},
    "blocks": [
        {"name": "rest", "rest_s": 60},
        {"name": "rmt", "threshold": {"start_pct_mso": 40, "pulses": 7}},
        {
            "name": "curve",
            "target_phase_deg": "random",
            "conditions": [
                {"name": f"i{level}", "trials": 4, "intensity_pct_mso": level}
                for level in LEVELS_PCT
            ],
        },
        {"name": "pre", "conditions": _CONDITIONS, "intensity_pct_rmt": 120},
        {
            "name": "post",
            "conditions": _CONDITIONS,
            "intensity_pct_mso": 75,
            "best_moment_within_s": 4,
        },
    ],
}
_FOUND = {"pct_mso": 50.4, "interval_pct_mso": (46.0, 54.5)}
_RUNS = [
    {"name": "rest", "first_trial": 1, "outcome": "done"},
    {"name": "rmt", "first_trial": 1, "outcome": "done", "threshold": _FOUND},
    {"name": "curve", "first_trial": 9, "outcome": "done"},
    {"name": "pre", "first_trial": 37, "outcome": "redone"},
    {"name": "pre", "first_trial": 41, "outcome": "done"},
    {"name": "post", "first_trial": 51, "outcome": "done"},
]


def _block(block, planned, planned_trials=None):
    return [
        Pulse(
            name,
            row={
                "block": block,
                "intensity_pct_mso": float(level),
                "planned_trial": float(planned_trial),
            },
        )
        for planned_trial, (name, level) in zip(
            planned_trials or range(1, 99), planned, strict=False
        )
    ]


def write_study_day(parent):
    """Return the two folders. The second begins at trial 45, inside the second run of `pre`."""
    pulses = _block("rmt", [("rmt", level) for level in HUNTED_PCT], [1, 2, 3, 4, 4, 5, 6, 7])
    pulses += _block("curve", [(f"i{level}", level) for level in LEVELS_PCT] * 4)
    for block, level, rounds in (("pre", 60, 2), ("pre", 60, 5), ("post", 75, 5)):
        pulses += _block(block, [("trough", level), ("peak", level)] * rounds)
    old, new, muscles = parent / "old", parent / "new", (SimulatedMuscle(threshold_pct=50),)
    before = {"blocks": _RUNS[:5], "notes": [{"time_s": 20, "text": "<b>coil slipped"}]}
    write_session(old, pulses[:44], CONFIG, metadata=before, muscles=muscles)
    lapsed = {"time_s": 3, "condition": "peak", "within_s": 0.3, "hold": "refractory"}
    after = {
        "blocks": _RUNS,
        "resumed_from": str(old),
        "lapsed_cues": [lapsed],
        "threshold_pct_mso": 50.4,
    }
    write_session(new, pulses[44:], CONFIG, first_trial=45, metadata=after, muscles=muscles, seed=1)
    return old, new
