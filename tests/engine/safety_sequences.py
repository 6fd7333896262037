"""Runs random faults and commands against the real loop, and checks the writes to the box.

For a long run: python -m tests.engine.safety_sequences 1000000

Further arguments choose among the configs, to share the work between processes.
"""

import sys
from typing import NamedTuple

import numpy as np

from eegtrigd.config.changes import with_value
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.output import Action
from eegtrigd.session.trial_plan import StudyPlan
from tests.engine.virtual_box import BenchPlayer
from tests.engine.virtual_rig import BOOT_S, LABELS, Stream, config_with, errors_deg, start

RATE_HZ, SECONDS = 250, 7
TRAINS = {"min_interval_s": 0.2, "max_train_pulses": 3, "min_train_interval_ms": 10}
CONFIGS = [
    {},
    {"refractory_s": 0.1, "safety": {"min_interval_s": 0.1, "max_pulses": 9}},
    {"refractory_s": [0.2, 0.6], "target_phase_deg": "random", "catch_share": 0.3},
    {"train": {"pulses": 3, "interval_ms": 10}, "safety": TRAINS | {"max_pulses": 20}},
    {
        "train": {"pulses": 60, "interval_ms": 10},
        "refractory_s": 0.7,
        "safety": TRAINS | {"max_train_pulses": 60, "max_sample_age_ms": 60},
    },
    {"conditions": [{"name": "a", "trials": 5}, {"name": "b", "trials": 5, "target_phase_deg": 0}]},
    {"target_phase_deg": "any", "power_threshold": {"amplitude_uv": 10}, "refractory_s": 0.2},
    {"eog": {"channels": ["EOG"], "hold_ms": 200}, "emg": {"channels": ["APB"]}},
    {"rhythms": [{"montage": {"center": "C3"}, "band_hz": [8, 12], "phase_window_deg": [90, 270]}]},
    {
        "safety": TRAINS | {"max_pulses": 16},
        "conditions": [
            {"name": "pair", "trials": 4, "train": {"pulses": 2, "interval_ms": 30}},
            {"name": "sweep", "trials": 8, "target_phase_deg": {"step_deg": 45}},
        ],
    },
]


class Change(NamedTuple):
    """A changed config, with the plan and the loop's settings that follow from it."""

    config: object
    plan: StudyPlan
    settings: object


def changes_of(config, fits):
    """Return changes that `set` might make: none, another target, and stricter limits."""
    stricter = with_value(with_value(config, "refractory_s", 0.8), "safety.min_interval_s", 0.8)
    configs = [
        config,
        with_value(config, "target_phase_deg", 90),
        with_value(config, "safety.max_sample_age_ms", 25),
        stricter,
        config.model_copy(update={"safety": config.safety.model_copy(update={"max_pulses": 5})}),
    ]
    return [Change(each, StudyPlan(each, fits, 0), build_settings(each)) for each in configs]


class BadInterval(NamedTuple):
    """A stretch of bad data, during which no pulse may go out."""

    start_s: float
    end_s: float
    in_trains: bool = True  # within a train, neither size nor eyes and muscles can be judged
    is_silence: bool = False


def add_fault(stream, random, gated, stepping):
    """Put a random fault into the stream. Return its BadInterval, if it is sure to have one."""
    start_s = random.uniform(2 if stepping else 0.5, SECONDS - 1)
    seconds = np.exp(random.uniform(-4, 0.3))
    during, column = stream.samples(start_s, seconds), random.integers(3)
    end_s, known_s = start_s + seconds, start_s + 0.045  # by then the data are in or overdue
    match random.integers(10):
        case 0:
            stream.data_uv[during, column] = random.choice([np.nan, np.inf])
            return BadInterval(known_s, end_s + 0.5)
        case 1:
            stream.data_uv[stream.samples(start_s, seconds + 0.2), column] = random.normal(0, 2e5)
            return BadInterval(start_s + 0.25, end_s + 0.2)
        case 2:
            stream.data_uv[stream.samples(start_s, seconds + 0.2), column] += random.normal(
                0, 3000, stream.samples(start_s, seconds + 0.2).sum()
            )
            return BadInterval(known_s + 0.02, end_s + 0.2, in_trains=False)
        case 3:
            stream.lose(start_s, seconds + 0.01)
            return BadInterval(known_s, end_s, is_silence=True)
        case 4:
            stream.hold_back(start_s, seconds, random.choice([np.inf, 3, 1.5]))
            return BadInterval(known_s, end_s, is_silence=True)
        case 5:  # chunks are held up after they were stamped
            late = stream.chunks(start_s, seconds)
            stream.transit_s[late] = np.maximum(end_s - stream.sent_s[late], stream.transit_s[late])
            return BadInterval(known_s, end_s, is_silence=True)
        case 6 | 7:
            stream.stamp_error_s[stream.chunks(max(start_s, 2), 0.05)] -= random.uniform(0, 0.05)
        case 8 | 9 if gated:
            stream.data_uv[during, random.choice([3, 4])] = np.nan
            return BadInterval(known_s, end_s, in_trains=False)
    return None


def random_stream(random, gated):
    stream = Stream(
        SECONDS,
        RATE_HZ,
        chunk=random.integers(1, 4),
        jitter_s=(0, 0.001, 0.003)[random.integers(3)],
        stamps=("exact", "arrival", "wall")[random.integers(3)],
        drift=random.uniform(-1e-3, 1e-3),
        seed=random,
    )
    # An offset that the stamps have when the stream is first timed belongs to `delay_ms`. So the
    # sender's clock steps only after that, and the stream is then not timed anew.
    stepping = random.random() < 0.2
    if stepping:
        stream.stamp_error_s[stream.chunks(random.uniform(2, SECONDS))] = random.normal(0, 0.05)
    faults = [add_fault(stream, random, gated, stepping) for _ in range(random.integers(4))]
    return stream, list(filter(None, faults)), stepping


def play_commands(player, changes, random, stepping):
    """Run the stream with random commands and stalls.

    Return the histories of the expected arming state and of the config, and the times of the
    stalls.
    """
    armed, configs, disarms = [(0.0, False)], [(0.0, changes[0].config)], player.session.disarms
    stalls_s = []
    times_s = np.sort(np.append(random.uniform(0, SECONDS, random.integers(6)), random.random()))
    for time_s, draw in zip(times_s, random.random(len(times_s)), strict=True):
        player.run_until(BOOT_S + time_s)
        now_s = player.now_s - BOOT_S
        if draw < 0.55:
            player.arm()
            armed.append((now_s, True))
        elif draw < 0.75:
            disarms.disarm()
            armed.append((now_s, False))
            if draw < 0.65:  # an `arm` that began before the disarm arrives after it
                player.send(EngineEvent.ARM, disarms.count - 1)
        elif draw < 0.88:
            change = changes[random.integers(len(changes))]
            player.session.dispatcher.revoke()
            player.study.change(change.plan, gives_threshold=False)
            player.send(EngineEvent.SETTINGS, settings=change.settings)
            configs.append((now_s, change.config))
        elif stepping:
            continue
        elif draw < 0.97:
            stalls_s.append(now_s)
            player.stall(np.exp(random.uniform(-7, 0)))
        else:
            player.start(player.now_s)
            armed.append((now_s, False))
    player.run_until(BOOT_S + SECONDS)
    return armed, configs, stalls_s


def in_force(history, at_s):
    """Return a history's value at each time. A pulse at the time of a command came before it."""
    times_s, values = zip(*history, strict=True)
    return np.array(values)[np.searchsorted(times_s, at_s - 1e-9) - 1]


def strictest(configs, key, at_s, pick):
    """Return the strictest value that a safety limit has had up to each time."""
    limits = pick.accumulate([getattr(config.safety, key) or np.inf for _, config in configs])
    return in_force(list(zip([time_s for time_s, _ in configs], limits, strict=True)), at_s)


def check_limits(at_s, in_train, configs):
    numbers = np.arange(len(at_s))
    assert (numbers < strictest(configs, "max_pulses", at_s, np.minimum)).all(), "over budget"
    train_pulse = numbers - np.maximum.accumulate(np.where(in_train, 0, numbers))
    assert (train_pulse < strictest(configs, "max_train_pulses", at_s, np.minimum)).all(), (
        "a long train"
    )
    least_s = np.where(
        in_train,
        strictest(configs, "min_train_interval_ms", at_s, np.maximum) / 1000,
        strictest(configs, "min_interval_s", at_s, np.maximum),
    )
    assert (np.diff(at_s) >= least_s[1:] - 1e-9).all(), "too soon"


def check_sequence(player, changes, seed):
    """Run one random sequence, assert that no pulse was wrong, and return the number of pulses."""
    random, config = np.random.default_rng(seed), changes[0].config
    stream, faults, stepping = random_stream(random, config.eog)
    player.reset(changes[0].plan, failing_pulse=random.integers(1, 200))
    reader = start(stream, player)
    armed, configs, stalls_s = play_commands(player, changes, random, stepping)
    at_s, actions = player.written()
    at_s, in_train = at_s - BOOT_S, actions == Action.TRAIN_PULSE

    assert in_force(armed, at_s).all(), "fired while disarmed"
    assert len(at_s) <= player.box.failing_pulse, "fired after a write had failed"
    check_limits(at_s, in_train, configs)
    longest_ms = max(
        each.train.interval_ms if each.train else 0 for each in config.full_conditions()
    )
    gaps_ms = 1000 * np.diff(at_s)[in_train[1:]]
    assert (gaps_ms <= longest_ms + config.safety.max_lateness_ms + 1e-6).all(), "late in a train"
    arrived_s = stream.arrivals_s()
    silent_s = at_s - arrived_s[np.searchsorted(arrived_s, at_s + 1e-9) - 1]
    ages_ms = [(time_s, each.safety.max_sample_age_ms) for time_s, each in configs]
    assert (1000 * silent_s <= in_force(ages_ms, at_s) + 1).all(), "on an old sample"
    for fault in faults:
        # Noise can hide that a channel is stuck, and within a train the noise's size is not
        # checked.
        is_hidden = any(
            not each.in_trains and each.start_s < fault.end_s and fault.start_s < each.end_s + 0.3
            for each in faults
        )
        in_trains = fault.is_silence or not is_hidden
        # Delays just before widen what counts as the usual jitter, up to max_sample_age_ms.
        delays_s = [
            *stalls_s,
            *(each.start_s for each in faults if each.is_silence and each != fault),
        ]
        is_rough = any(time_s < fault.start_s + 0.12 for time_s in delays_s)
        noticed_s = fault.start_s + 0.12 if is_rough else fault.start_s
        during = (at_s > noticed_s) & (at_s < fault.end_s - 1e-6)
        assert not (during & (in_trains & fault.in_trains | ~in_train)).any(), "on bad data"

    pulses = reader.read().rows.view(np.recarray)
    pulses.landed_s -= BOOT_S
    sent, first = pulses[~pulses.catch], pulses[pulses.train_pulse == 0]
    assert len(sent) == len(at_s) and not (abs(sent.landed_s - at_s) > 1e-9).any(), "a false record"
    assert not (abs(errors_deg(first)) > 30).any(), "off target"
    planned = [player.session.trials[serial].planned for serial in first.permit.tolist()]
    assert planned == list(range(len(planned))), "a trial twice, or one left out"
    return len(at_s)


def check_sequences(number, seeds):
    """Run a sequence per seed with config `number`. Return the pulse count and the failures."""
    config = config_with(**CONFIGS[number])
    player, pulses, failures = BenchPlayer(config, [Layout(LABELS, RATE_HZ)]), 0, []
    changes = changes_of(config, player.fits)
    for seed in seeds:
        try:
            pulses += check_sequence(player, changes, seed)
        except AssertionError as failure:
            failures.append(f"seed {seed}: {failure}")
    return pulses, failures


if __name__ == "__main__":
    each, failed = int(sys.argv[1]) // len(CONFIGS), False
    for number in map(int, sys.argv[2:] or range(len(CONFIGS))):
        pulses, failures = check_sequences(number, range(number * each, (number + 1) * each))
        print(
            f"config {number}: {each} sequences, {pulses} pulses", *failures, sep="\n  ", flush=True
        )
        failed |= bool(failures)
    sys.exit(failed)
