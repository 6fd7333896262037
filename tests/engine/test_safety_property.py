"""Thousands of random sequences of faults and commands, and not one wrong pulse."""

import os

import pytest

from tests.engine.safety_sequences import CONFIGS, check_sequences

SEQUENCES = int(os.environ.get("EEGTRIGD_SEQUENCES", 800)) // len(CONFIGS)  # `make days`: more


@pytest.mark.parametrize("number", range(len(CONFIGS)))
def test_no_wrong_pulse(number):
    pulses, failures = check_sequences(number, range(number * SEQUENCES, (number + 1) * SEQUENCES))
    assert failures == []
    assert pulses > 2 * SEQUENCES, "an engine that never fires would pass all the rest"
