import pytest

from eegtrigd.session.states_and_faults import State, StateEvent, next_state

EVENTS = ["NEEDS_CALIBRATION", "READY", "ARM", "REST", "DISARM", "REDO", "FINISH", "FAULT"]
TABLE = {
    "waiting": "calibrating disarmed waiting waiting waiting waiting finished fault",
    "calibrating": "calibrating disarmed" + " calibrating" * 4 + " finished fault",
    "disarmed": "disarmed disarmed armed resting disarmed disarmed finished fault",
    "armed": "armed armed armed armed disarmed armed finished fault",
    "resting": "calibrating resting resting resting disarmed resting finished fault",
    "finished": "finished finished finished finished finished waiting finished finished",
    "fault": "calibrating disarmed fault fault fault fault finished fault",
}


@pytest.mark.parametrize("event", StateEvent)
@pytest.mark.parametrize("state", State)
def test_every_transition(state, event):
    assert next_state(state, event) == TABLE[state].split()[EVENTS.index(event.name)]


def test_only_arm_arms_and_only_when_disarmed():
    ways_in = [
        (state, event)
        for state in State
        for event in StateEvent
        if state != State.ARMED and next_state(state, event) == State.ARMED
    ]
    assert ways_in == [(State.DISARMED, StateEvent.ARM)]
