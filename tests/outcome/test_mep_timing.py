"""Timing an EMG channel that comes through another amplifier, and warning of its flaws."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from eegtrigd.outcome.mep_flaw_kinds import Flaw
from eegtrigd.outcome.mep_timing import Muscle, Stimulus
from eegtrigd.outcome.signal_interface import RecordedSignal
from eegtrigd.recordings.recording import ArrayRecording
from eegtrigd.simulator.responses import emg_response_uv
from eegtrigd.simulator.settings import MUSCLE_KINDS
from tests.engine.virtual_rig import config_with

RATE_HZ, SIZE_UV, EEG_DELAY_S = 2000, 700, 0.03


class Bench:
    """A simulated EMG with a pulse a second. Each of `trials` sets that pulse's muscle keys."""

    def __init__(self, *trials, in_aux=True, until_s=None, **aux_keys):
        times_s = np.arange((len(trials) + 1) * RATE_HZ) / RATE_HZ
        emg_uv = np.random.default_rng(0).normal(0, 2, times_s.size)
        self.stimuli = []
        for trial, keys in enumerate(trials, start=1):
            pulse = SimpleNamespace(
                onset=trial - 0.5, aux_onset=trial - 0.5, delay_ms=0, trial=trial
            )
            self.stimuli.append(Stimulus(pulse, EEG_DELAY_S))
            muscle = replace(MUSCLE_KINDS["hand"], **keys)
            emg_uv += emg_response_uv(muscle, SIZE_UV, times_s - pulse.onset - EEG_DELAY_S)
        emg = ArrayRecording(emg_uv[times_s < (until_s or math.inf), None], ["APB"], RATE_HZ)
        eeg = [ArrayRecording(np.zeros((9, 1)), ["C3"], 500)] if in_aux else []
        self.muscle = Muscle("APB", [RecordedSignal(each) for each in [*eeg, emg]])
        aux = {"name": "emg", **aux_keys} if in_aux else None
        self.config = config_with(emg={"channels": ["APB"]}, aux_stream=aux)

    def meps(self):
        return [self.muscle.measure(self.config, each, each).mep for each in self.stimuli]

    def results(self):
        """Return True for a size that is right, and else the flaw or the size."""
        return [
            abs(mep.size_uv / SIZE_UV - 1) < 0.05 or mep.flaw or mep.size_uv for mep in self.meps()
        ]

    def warning(self):
        return self.muscle.warning(self.config)


@pytest.mark.parametrize(
    ("in_aux", "delay_ms"), [(True, -25), (True, 12), (True, 48), (True, 130), (False, 48)]
)
def test_it_is_timed_by_its_own_artefact_once_two_agree(in_aux, delay_ms):
    bench = Bench(*[{"delay_ms": delay_ms}] * 4, in_aux=in_aux)
    assert bench.results() == [Flaw.MISTIMED, True, True, True] and bench.warning() is None
    assert [mep.latency_ms for mep in bench.meps()] == pytest.approx([22.7] * 4, abs=1)


def test_an_artefact_that_is_too_weak_to_show_is_placed_by_the_earlier_ones():
    late = {"delay_ms": 48}
    assert Bench(late, late, late | {"spike_uv": 0}).results()[1:] == [True, True]


def test_a_lag_that_changes_costs_two_trials_and_one_that_wanders_is_a_warning():
    assert Bench({}, {}, *[{"delay_ms": 30}] * 3).results()[2:] == [Flaw.MISTIMED] * 2 + [True]
    bench = Bench(*({"delay_ms": delay_ms} for delay_ms in (20, 40, 60)))
    assert bench.results() == [Flaw.MISTIMED] * 3 and Flaw.MISTIMED.advice in bench.warning()


def test_a_response_as_brief_as_an_artefact_does_not_move_the_window():
    plain = {"spike_uv": 0}
    meps = Bench(plain, plain, plain | {"duration_ms": 3}, in_aux=False).meps()
    assert meps[-1].latency_ms == pytest.approx(22, abs=1)


@pytest.mark.parametrize("delay_ms", [-25, 48, 300])
def test_without_an_artefact_it_goes_by_the_configs_delay(delay_ms):
    bench = Bench(*[{"delay_ms": delay_ms, "spike_uv": 0}] * 3, delay_ms=delay_ms)
    assert bench.results() == [True] * 3 and bench.warning() is None


def test_with_neither_it_says_so():
    bench = Bench(*[{"delay_ms": 48, "spike_uv": 0}] * 3)
    assert bench.results() == [Flaw.OUTSIDE_WINDOW] * 3 and "aux_stream.delay_ms" in bench.warning()
    bench = Bench(*[{"delay_ms": 300, "spike_uv": 0}] * 3)
    assert bench.meps() and "shows no stimulus artefact" in bench.warning()


def test_a_warning_needs_two_flaws_and_ends_when_they_are_past():
    late = {"latency_ms": 70}
    for trials, is_warned in [
        ([late, {}], False),
        ([late, {}, late], True),
        ([late] * 2 + [{}] * 8, False),
    ]:
        bench = Bench(*trials)
        assert bench.meps() and bool(bench.warning()) == is_warned


@pytest.mark.parametrize(("delay_ms", "needs_s"), [(0, 0.1), (48, 0.148)])
def test_it_waits_for_the_samples_that_it_needs_and_no_longer(delay_ms, needs_s):
    for beyond_s in (-0.003, 0.003):
        bench = Bench(*[{"delay_ms": delay_ms}] * 2, until_s=1.5 + EEG_DELAY_S + needs_s + beyond_s)
        responses = [
            bench.muscle.measure(bench.config, each, each, may_wait=True) for each in bench.stimuli
        ]
        assert bool(responses[1]) == (beyond_s > 0)


@pytest.mark.parametrize(("apart_s", "flaw"), [(0.07, None), (0.04, Flaw.NO_SIGNAL)])
def test_the_next_pulses_artefact_is_no_part_of_the_response(apart_s, flaw):
    bench = Bench({}, {"delay_ms": 1000 * (apart_s - 1)})
    first = bench.stimuli[0]
    following = SimpleNamespace(**vars(first.pulse) | {"aux_onset": 0.5 + apart_s})
    mep = bench.muscle.measure(bench.config, first, first, following).mep
    assert mep.flaw is flaw and (flaw or mep.size_uv == pytest.approx(SIZE_UV, rel=0.05))


@pytest.mark.parametrize("keys", [{"delay_ms": 0}, {"in_aux": False}])
def test_against_a_known_delay_a_spike_in_the_window_is_an_artefact_only_if_an_mep_follows(keys):
    spike = {"delay_ms": 25, "latency_ms": 900}
    results = Bench(spike, spike, spike, {"delay_ms": 25}, spike, **keys).results()
    assert results[:4] == [Flaw.MISTIMED] * 3 + [True] and results[4] < 20


def test_one_artefact_that_was_not_seen_neither_counts_as_a_response_nor_undoes_the_lag():
    late = {"delay_ms": 25}
    results = Bench(late, late | {"spike_uv": 0}, late, late).results()
    assert results == [Flaw.MISTIMED, Flaw.MISTIMED, True, True]


def test_an_artefact_corrects_a_delay_that_was_given_far_too_small():
    assert Bench(*[{"delay_ms": 130}] * 2, delay_ms=0).results()[1] is True
