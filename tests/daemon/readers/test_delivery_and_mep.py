"""Which evidence counts, when a trigger line says that a pulse went out and the EEG shows none."""

import math

import pytest

from eegtrigd.daemon.readers.delivery_and_mep import OutcomeMeasurer, PendingPulse
from eegtrigd.record.columns import pulse_row
from eegtrigd.stimulators.interface import Notice
from tests.engine.virtual_rig import Stream, config_with, run

RATE_HZ = 500


def examined(wire, *, gets_notices, is_noticed=False, stream=None, said="written"):
    """Return the row as it stands before a notice is overdue, and the outcome after."""
    delivery = {"trigger_channel": "EOG"} if wire == "channel" else {}
    config = config_with(refractory_s=5, delivery=delivery, stream=stream)
    eeg = Stream(4, RATE_HZ)
    trigger_time_s = run(eeg, config)[0].landed_s[0]
    eeg.data_uv[eeg.samples(trigger_time_s + 0.004, 0.01), 3] += 5000
    if wire == "artefact":
        eeg.data_uv[eeg.samples(trigger_time_s + 0.004, 0.004), :3] += 5000
    (pulse,), player = run(eeg, config)
    trial, measurer = (
        player.session.trials[1],
        OutcomeMeasurer(config, player, gets_notices=gets_notices),
    )
    row = pulse_row(pulse, trial, [RATE_HZ], "delivered" if wire == "arduino" else said)
    pending = PendingPulse(
        row,
        trial,
        1,
        0.0,
        reply_wait_is_over=True,
        notice=Notice(0, 50, 75) if is_noticed else None,
    )
    if wire == "input":
        measurer.input_triggers.append(round(pulse.position) + 2)
    measurer.examine(pending, [pending], 0.2)
    early = measurer.row_of(pending)
    measurer.examine(pending, [pending], 0.5)
    return early, pending.outcome


@pytest.mark.parametrize("wire", ["input", "channel", "arduino"])
def test_no_wire_outvotes_a_stimulator_that_reports_its_pulses(wire):
    early, outcome = examined(wire, gets_notices=True)
    assert math.isnan(early.delivered) and outcome.delivered == 0 and math.isnan(outcome.delay_s)
    assert examined(wire, gets_notices=True, is_noticed=True)[1].shows_stimulus


@pytest.mark.parametrize(
    ("wire", "named", "is_proof"),
    [
        ("input", None, False),
        ("input", ["A"], True),
        ("channel", None, True),
        ("arduino", None, True),
    ],
)
def test_only_a_wire_that_the_config_names_lets_a_dose_rise(wire, named, is_proof):
    stream = {"kind": "neurone", "listen": "127.0.0.1:50000", "stimulus_triggers": named}
    _, outcome = examined(wire, gets_notices=False, stream=stream)
    assert outcome.delivered == 1 and outcome.shows_stimulus == is_proof


@pytest.mark.parametrize("said", ["written", "write failed", "not delivered", "refused: too soon"])
def test_a_row_that_is_written_before_the_verdict_does_not_contradict_it(said):
    early, outcome = examined("artefact", gets_notices=True, said=said)
    assert outcome.delivered == (not said.startswith("refused"))
    assert math.isnan(early.delivered) or early.delivered == outcome.delivered
