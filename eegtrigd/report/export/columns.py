"""The columns of events.tsv, in order, each with its entry in events.json."""

from typing import Any


def _column(description: str, units: str | None = None) -> dict[str, Any]:
    return {"Description": description} | ({"Units": units} if units else {})


KINDS = {
    "pulse": "A pulse that is not known to have failed. Its trial_type is its condition.",
    "catch": "A trial that was decided and marked, but on purpose not sent.",
    "undelivered": "A pulse that is known not to have stimulated.",
    "gap": "The first sample after lost samples, which are not filled in.",
    "block": "A block of the session, from its start to its end.",
    "note": "A note by the operator.",
    "marker": "A marker from another program's stream, or the recording's own.",
    "lapsed_cue": "A cue whose time passed without a trial.",
    "change": "The settings were changed. The text gives the keys and their new values.",
    "incident": "A fault or a warning.",
}

COLUMNS = {
    "onset": _column(
        "From the first sample, counted in samples at the nominal rate. For a pulse, when the "
        "stimulus lands.",
        "s",
    ),
    "duration": _column("How long the event lasts.", "s"),
    "trial_type": _column("A pulse's condition. Other events are named after their kind."),
    "sample": _column("The sample nearest to the onset. The first is 0."),
    "event_kind": _column("What happened.") | {"Levels": KINDS},
    "condition": _column("The name of the trial's condition."),
    "block": _column("The name of the block."),
    "trial": _column("The trial's number, from 1."),
    "train_pulse": _column("The pulse's number in its train, from 1."),
    "planned_trial": _column("The trial's place in its block's order. A repeat has the same."),
    "stimulated": _column("Whether a stimulus was given, as far as is known.")
    | {"Levels": {"0": "None was: this includes dry runs and replays.", "1": "One was sent."}},
    "redone": _column("Whether the block was begun again later.")
    | {"Levels": {"0": "This go at the block counts.", "1": "A later go replaces this one."}},
    "marker_code": _column("The condition's code in the recording's markers."),
    "target_phase_deg": _column(
        "The phase aimed at: 0 is the positive peak, 180 the trough, 270 the rising flank. n/a if "
        "fired on power alone. A train's later pulses repeat the first's.",
        "degrees",
    ),
    "estimated_phase_deg": _column(
        "The real-time forecast of the phase at the onset. It is near the target by construction, "
        "so it does not measure accuracy.",
        "degrees",
    ),
    "amplitude_uv": _column("The rhythm's size, in the measure of the power threshold.", "µV"),
    "expected_error_deg": _column("The phase error that the calibration expected.", "degrees"),
    "intensity_pct_mso": _column("The intensity, as a share of the stimulator's maximum.", "%"),
    "didt_a_per_us": _column("The coil current's rate of change, from the stimulator.", "A/µs"),
    "coil_temperature_c": _column("The coil's temperature, from the stimulator.", "oC"),
    "mep_uv": _column("The MEP, peak to peak, in the first EMG channel of the settings.", "µV"),
    "delivered": _column("The verdict from the artefact, the trigger box or the stimulator.")
    | {"Levels": {"0": "No stimulus came.", "1": "The stimulus came."}},
    "confirmation": _column("What became of the write to the trigger box, or the box's reply."),
    "delay_ms": _column("The assumed delay: the trigger was written this before the onset.", "ms"),
    "measured_delay_ms": _column("From the trigger's write to the start of the artefact.", "ms"),
    "lateness_ms": _column("From the planned moment to the start of the write.", "ms"),
    "write_ms": _column("How long the write took.", "ms"),
    "sample_age_ms": _column("The age of the newest sample at the write.", "ms"),
    "wait_s": _column("The time since the trial before.", "s"),
    "long_wait": _column("Whether that wait was flagged as long.")
    | {"Levels": {"0": "It was not.", "1": "It was."}},
    "lsl_time_s": _column("The onset on the Lab Streaming Layer clock of the computer.", "s"),
    "aux_onset": _column("The onset in the run's auxiliary recording (acq-aux).", "s"),
    "lost_s": _column("How much was lost in a gap.", "s"),
    "text": _column("The words of a note, marker, change or incident, or how a block ended."),
    "rejected": _column("Why the report leaves the trial out, or no."),
    "mep_latency_ms": _column("From the stimulus to the onset of the MEP in mep_uv.", "ms"),
    "mep_rejected": _column("Why that MEP does not count, or no."),
}
