"""Every column that describes a pulse or a trial, and the tables that it appears in.

A field that is added to `PulseRow`, with the current format version as its `since`, appears at the
end of pulses.tsv, of the report's and the pooled trials.tsv, and of the export's events.tsv. For
the manual, run: python -m eegtrigd.record.columns docs/outputs.md
"""

import dataclasses
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.outcome.delivery import may_have_stimulated
from eegtrigd.record.tables import MISSING, number_cell, text_cell, tsv_line
from eegtrigd.session.trial import Trial

NOT_REJECTED = "no"  # the cell of a trial or an MEP that counts
BY_HAND = "by_hand"  # the `trial_type` of a pulse that had no trigger


class Fired(NamedTuple):
    """All that is known of a pulse at the moment when it goes out."""

    pulse: Any  # a `PulseRecord` of the engine
    trial: Trial
    rates_hz: Sequence[float]  # of each stream
    confirmation: str


@dataclass(frozen=True)
class Column:
    """What a column means, and where a new row gets its value."""

    meaning: str
    unit: str | None = None
    value: Callable[[Fired], Any] | None = None  # None if filled in later, from the evidence
    levels: dict[str, str] | None = None  # the meaning of each value, for a column of categories
    since: int = 1  # the format version that added it
    decimals: int = 3  # in pulses.tsv


def _column(*description: Any, default: Any = dataclasses.MISSING, **details: Any) -> Any:
    """Declare a field of `PulseRow`. The other arguments are those of `Column`."""
    return dataclasses.field(default=default, metadata={"column": Column(*description, **details)})


def _trial_type(fired: Fired) -> str:
    if fired.pulse.permit < 0:
        return BY_HAND
    return "catch" if fired.pulse.catch else "pulse"


@dataclass(frozen=True)
class PulseRow:
    """A row of pulses.tsv, with its columns in order. An unknown number is NaN here, n/a there."""

    onset: float = _column(
        "From the first sample, counted in samples at the nominal rate. For a pulse, when the "
        "stimulus lands if `delay_ms` is right.",
        "s",
        lambda fired: fired.pulse.position / fired.rates_hz[0],
        decimals=6,
    )
    duration: float = _column("How long the event lasts.", "s", lambda fired: 0)
    trial_type: str = _column(
        "`pulse`; `catch` if it was decided and marked but not sent; or `by_hand` if the operator "
        "fired it in a hot spot search.",
        value=_trial_type,
    )
    condition: str = _column(
        "The name of the trial's condition.", value=lambda fired: fired.trial.condition
    )
    target_phase_deg: float = _column(
        "The phase aimed at: 0 is the positive peak, 180 the trough, 270 the rising flank. n/a "
        "if fired on power alone. A train's later pulses repeat the first's.",
        "degrees",
        lambda fired: fired.pulse.target_deg,
    )
    trial: int = _column("The trial's number, from 1.", value=lambda fired: fired.pulse.trial + 1)
    train_pulse: int = _column(
        "The pulse's number in its train, from 1.", value=lambda fired: fired.pulse.train_pulse + 1
    )
    marker_code: int = _column(
        "The condition's code in the recording's markers.",
        value=lambda fired: fired.pulse.marker_code,
    )
    estimated_phase_deg: float = _column(
        "The real-time forecast of the phase at the onset. It is near the target by "
        "construction, so it does not measure accuracy.",
        "degrees",
        lambda fired: fired.pulse.estimated_deg,
    )
    amplitude_uv: float = _column(
        "The rhythm's size, in the measure of the power threshold.",
        "µV",
        lambda fired: fired.pulse.amplitude_uv,
    )
    expected_error_deg: float = _column(
        "The phase error that the calibration expected.",
        "degrees",
        lambda fired: fired.pulse.expected_error_deg,
    )
    lateness_ms: float = _column(
        "From the planned moment to the start of the write.",
        "ms",
        lambda fired: 1000 * fired.pulse.lateness_s,
    )
    write_ms: float = _column(
        "How long the write took.", "ms", lambda fired: 1000 * fired.pulse.write_s
    )
    sample_age_ms: float = _column(
        "The age of the newest sample at the write.",
        "ms",
        lambda fired: 1000 * fired.pulse.sample_age_s,
    )
    wait_s: float = _column(
        "The time since the trial before.", "s", lambda fired: fired.pulse.wait_s
    )
    long_wait: int = _column(
        "Whether that wait was flagged as long.",
        value=lambda fired: fired.pulse.long_wait,
        levels={"0": "It was not.", "1": "It was."},
    )
    confirmation: str = _column(
        "What became of the write to the trigger box, or the box's reply.",
        value=lambda fired: fired.confirmation,
    )
    lsl_time_s: float = _column(
        "The onset on the Lab Streaming Layer clock of the computer.",
        "s",
        lambda fired: fired.pulse.landed_s,
        decimals=6,
    )
    aux_onset: float = _column(
        "The onset in the run's auxiliary recording (acq-aux).",
        "s",
        lambda fired: fired.pulse.aux_position / fired.rates_hz[-1],
        decimals=6,
    )
    # A later column needs a default, which the rows of older sessions get.
    measured_delay_ms: float = _column(
        "From the trigger's write to the start of the artefact.", "ms", since=2, default=math.nan
    )
    delivered: float = _column(
        "The verdict from the artefact, the trigger box or the stimulator.",
        levels={"0": "No stimulus came.", "1": "The stimulus came."},
        since=2,
        default=math.nan,
    )
    block: str = _column(
        "The name of the block.", value=lambda fired: fired.trial.block, since=2, default=MISSING
    )
    intensity_pct_mso: float = _column(
        "The intensity, as a share of the stimulator's maximum.", "%", since=2, default=math.nan
    )
    didt_a_per_us: float = _column(
        "The coil current's rate of change, from the stimulator.", "A/µs", since=2, default=math.nan
    )
    mep_uv: float = _column(
        "The MEP, peak to peak, in the first EMG channel of the settings.",
        "µV",
        since=2,
        default=math.nan,
    )
    coil_temperature_c: float = _column(
        "The coil's temperature, from the stimulator.", "oC", since=2, default=math.nan
    )
    delay_ms: float = _column(
        "The assumed delay: the trigger was written this before the onset.",
        "ms",
        lambda fired: 1000 * fired.pulse.delay_s,
        since=2,
        default=math.nan,
    )
    planned_trial: float = _column(
        "The trial's place in its block's order. A repeat has the same.",
        value=lambda fired: math.nan if fired.pulse.permit < 0 else fired.trial.planned + 1,
        since=2,
        default=math.nan,
    )
    mep_latency_ms: float = _column(
        "From the stimulus to the onset of the MEP in mep_uv.", "ms", since=3, default=math.nan
    )
    mep_rejected: str = _column("Why that MEP does not count, or no.", since=3, default=MISSING)

    @property
    def is_pulse(self) -> bool:
        """Whether this is a pulse, triggered or by hand, and not a catch trial."""
        return self.trial_type != "catch"

    @property
    def was_sent(self) -> bool:
        return Confirmation.of(self.confirmation) is not Confirmation.NOT_SENT

    @property
    def has_failed(self) -> bool:
        return Confirmation.of(self.confirmation).is_failure

    @property
    def may_have_stimulated(self) -> bool:
        """Return whether this is a pulse not known to be withheld, refused or undelivered."""
        return self.is_pulse and may_have_stimulated(self.delivered, self.confirmation)


PULSE_TYPES: dict[str, type] = get_type_hints(PulseRow)
PULSE_COLUMNS: dict[str, Column] = {
    field.name: field.metadata["column"] for field in dataclasses.fields(PulseRow)
}
# The columns that tell what the pulse did, and not what the engine decided.
EVIDENCE = [name for name, column in PULSE_COLUMNS.items() if column.value is None]

# What the report works out for each trial, in `report/findings.py`.
REPORT_COLUMNS = {
    "true_phase_deg": Column(
        "The phase at which it landed, where the EEG around it is clean.", "degrees"
    ),
    "true_error_deg": Column("That phase minus the target. Positive is late.", "degrees"),
    "offline_phase_deg": Column(
        "The phase as estimated afterwards from the EEG before it.", "degrees"
    ),
    "folder": Column("The session folder that holds the trial.", since=2),
    "landed_s": Column(
        "When the stimulus really landed, in that folder's recording.", "s", since=2
    ),
    "interval_s": Column("The time since the block's trial before.", "s", since=2),
    "target_error_mm": Column("The coil's distance from its target.", "mm", since=2),
    "angle_error_deg": Column("The coil's tilt or turn, whichever is larger.", "degrees", since=2),
    "far_from_target": Column("1 if either of those two is too large.", since=2),
    "rejected": Column("Why the report leaves the trial out, or no.", since=2),
}
# What the pooled report adds to each trial.
POOLED_COLUMNS = {
    "participant": Column("The person's code, or else the session's name.", since=2),
    "session": Column("The name of the session's last folder.", since=2),
    "muscle": Column("The EMG channel that this row's MEP is from.", since=2),
    "phase_deg": Column("The phase that the MEPs were fitted against.", "degrees", since=2),
    "background_uv": Column("The muscle's largest amplitude before the pulse.", "µV", since=2),
}
# The kinds of row in the export's events.tsv, and the columns that only that table has.
EVENT_KINDS = {
    "pulse": "A pulse that is not known to have failed. Its trial_type is its condition.",
    "catch": "A trial that was decided and marked, but on purpose not sent.",
    "hot_spot": "A pulse of a hot spot search, triggered or by hand.",
    "undelivered": "A pulse that is known not to have stimulated.",
    "gap": "The first sample after lost samples, which are not filled in.",
    "block": "A block of the session, from its start to its end.",
    "note": "A note by the operator.",
    "marker": "A marker from another program's stream, or the recording's own.",
    "lapsed_cue": "A cue whose time passed without a trial.",
    "change": "The settings were changed. The text gives the keys and their new values.",
    "incident": "A fault or a warning.",
    "missing": "Samples that the amplifier sent and that never arrived. They hold NaN.",
}
EVENT_COLUMNS = {
    "sample": Column("The sample nearest to the onset. The first is 0."),
    "event_kind": Column("What happened.", levels=EVENT_KINDS),
    "stimulated": Column(
        "Whether a stimulus was given, as far as is known.",
        levels={"0": "None was: this includes dry runs and replays.", "1": "One was sent."},
    ),
    "redone": Column(
        "Whether the block was begun again later.",
        levels={"0": "This go at the block counts.", "1": "A later go replaces this one."},
    ),
    "lost_s": Column("How much was lost in a gap.", "s"),
    "text": Column("The words of a note, marker, change or incident, or how a block ended."),
}
COLUMNS = PULSE_COLUMNS | REPORT_COLUMNS | POOLED_COLUMNS | EVENT_COLUMNS


def _table(as_in_format_3: str, *sources: dict[str, Column]) -> list[str]:
    """Return a table's columns: those that it was released with, then all later ones, by age."""
    later = [name for source in sources for name, column in source.items() if column.since > 3]
    return as_in_format_3.split() + sorted(later, key=lambda name: COLUMNS[name].since)


# Users' scripts rely on these orders, so the lists never change.
TRIALS_TABLE = _table(
    """trial onset trial_type condition target_phase_deg amplitude_uv expected_error_deg
    true_phase_deg true_error_deg offline_phase_deg block folder landed_s measured_delay_ms
    delivered intensity_pct_mso didt_a_per_us interval_s long_wait mep_uv target_error_mm
    angle_error_deg far_from_target rejected""",
    PULSE_COLUMNS,
    REPORT_COLUMNS,
)
POOLED_TRIALS_TABLE = _table(
    """participant session trial onset trial_type condition target_phase_deg amplitude_uv
    expected_error_deg true_phase_deg true_error_deg offline_phase_deg block folder landed_s
    measured_delay_ms delivered intensity_pct_mso didt_a_per_us interval_s long_wait
    target_error_mm angle_error_deg far_from_target rejected muscle phase_deg mep_uv background_uv
    mep_rejected mep_latency_ms""",
    PULSE_COLUMNS,
    REPORT_COLUMNS,
    POOLED_COLUMNS,
)
EVENTS_TABLE = _table(
    """onset duration trial_type sample event_kind condition block trial train_pulse planned_trial
    stimulated redone marker_code target_phase_deg estimated_phase_deg amplitude_uv
    expected_error_deg intensity_pct_mso didt_a_per_us coil_temperature_c mep_uv delivered
    confirmation delay_ms measured_delay_ms lateness_ms write_ms sample_age_ms wait_s long_wait
    lsl_time_s aux_onset lost_s text rejected mep_latency_ms mep_rejected""",
    PULSE_COLUMNS,
    EVENT_COLUMNS,
)


def pulse_row(pulse: Any, trial: Trial, rates_hz: Sequence[float], confirmation: str) -> PulseRow:
    """Return the row of one of the engine's pulse records, still without its evidence."""
    fired = Fired(pulse, trial, rates_hz, confirmation)
    return PulseRow(
        **{
            name: PULSE_TYPES[name](column.value(fired))
            for name, column in PULSE_COLUMNS.items()
            if column.value
        }
    )


def format_row(row: PulseRow) -> str:
    """Return the row as a line of pulses.tsv."""
    return tsv_line(
        [
            number_cell(value, column.decimals)
            if isinstance(value, float)
            else text_cell(str(value))
            for column, value in zip(PULSE_COLUMNS.values(), astuple(row), strict=True)
        ]
    )


MANUAL_MARKER = "<!-- The rest is generated: python -m eegtrigd.record.columns docs/outputs.md -->"


def with_table_of_columns(page: str) -> str:
    """Return the manual's page with everything after its marker generated afresh."""
    tables = {
        "pulses": list(PULSE_COLUMNS),
        "trials": TRIALS_TABLE,
        "pooled": POOLED_TRIALS_TABLE,
        "events": EVENTS_TABLE,
    }
    lines = ["| Column | Unit | In | Meaning |", "|---|---|---|---|"]
    for name, column in COLUMNS.items():
        found_in = ", ".join(table for table, names in tables.items() if name in names)
        lines.append(f"| `{name}` | {column.unit or ''} | {found_in} | {column.meaning} |")
    return f"{page.partition(MANUAL_MARKER)[0]}{MANUAL_MARKER}\n\n" + "\n".join(lines) + "\n"


if __name__ == "__main__":
    manual = Path(sys.argv[1])
    manual.write_text(with_table_of_columns(manual.read_text("utf-8")), "utf-8")
