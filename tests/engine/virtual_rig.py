"""A tone, an amplifier that can be made to misbehave, and the engine, all on virtual time."""

import numpy as np

from eegtrigd.config.loading import parse_config
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.replay.player import Player

LABELS = ["C3", "FC1", "CP5", "EOG", "APB"]
BOOT_S = 1000.0  # the monotonic clock at the first sample
BASE_CONFIG = {
    "montage": {"center": "C3", "surround": ["FC1", "CP5"]},
    "band_hz": [8, 12],
    "estimator": "goertzel",
    "target_phase_deg": 180,
    "refractory_s": 0.25,
    "safety": {"min_interval_s": 0.2},
}


def config_with(**keys):
    return parse_config(BASE_CONFIG | keys)


class Stream:
    """A 10 Hz tone as an amplifier sends it. Edit the arrays to add faults, then `run` it.

    Times are in seconds from the first sample.
    """

    def __init__(
        self, seconds, rate_hz=500, chunk=5, jitter_s=0.0, stamps="exact", drift=5e-5, seed=0
    ):
        random = np.random.default_rng(seed)
        count = round(seconds * rate_hz / chunk) * chunk
        self.rate_hz, self.chunk, self.stamping, self.drift = rate_hz, chunk, stamps, drift
        self.taken_s = np.arange(count) / rate_hz / (1 + drift)
        self.data_uv = 0.2 * random.standard_normal((count, len(LABELS))) + [3e3, -2e3, 5e2, 0, 0]
        self.data_uv[:, :3] += 3 * random.standard_normal((count, 1))
        self.data_uv[:, 0] += 20 * np.cos(2 * np.pi * 10 * self.taken_s)
        self.sent_s = self.taken_s[chunk - 1 :: chunk] + random.uniform(0, jitter_s, count // chunk)
        self.transit_s = np.full(len(self.sent_s), 1e-4)
        self.stamp_error_s = np.zeros(len(self.sent_s))
        self.kept = np.ones(len(self.sent_s), bool)

    def samples(self, start_s, seconds):
        return (self.taken_s >= start_s) & (self.taken_s < start_s + seconds)

    def chunks(self, start_s, seconds=np.inf):
        return self.samples(start_s, seconds)[self.chunk - 1 :: self.chunk]

    def lose(self, start_s, seconds):
        self.kept &= ~self.chunks(start_s, seconds)

    def hold_back(self, start_s, seconds, catch_up=np.inf):
        """Stall the sender, and then let it send `catch_up` times as fast as real time."""
        later = self.chunks(start_s)
        queued_s = start_s + seconds + (self.sent_s[later] - start_s) / catch_up
        self.sent_s[later] = np.maximum(self.sent_s[later], queued_s)

    def ends_s(self):
        return max(self.taken_s[-1], (self.sent_s + self.transit_s)[self.kept].max())

    def arrivals_s(self):
        sent_s = np.maximum.accumulate(self.sent_s)
        return np.maximum.accumulate(sent_s + self.transit_s)[self.kept]

    def delivery(self):
        """Return the chunks' arrival times, and the samples with their stamps."""
        sent_s = np.maximum.accumulate(self.sent_s)
        last_stamps_s = {
            "exact": self.taken_s[self.chunk - 1 :: self.chunk],
            "arrival": sent_s,
            "wall": sent_s + 1.8e9,
            "counted": (np.cumsum(self.kept) * self.chunk - 1) / self.rate_hz,
        }[self.stamping] + self.stamp_error_s
        stamps_s = last_stamps_s[self.kept, None] + np.arange(1 - self.chunk, 1) / self.rate_hz
        return self.arrivals_s(), self.data_uv[np.repeat(self.kept, self.chunk)], stamps_s.ravel()


def start(stream, player):
    """Connect the stream, and return a reader of the pulses."""
    arrived_s, data_uv, stamps_s = stream.delivery()
    player.start(BOOT_S)
    player.feed(data_uv, BOOT_S + stamps_s, BOOT_S + np.repeat(arrived_s, stream.chunk))
    return player.pulse_reader()


def conditions_of(pulses, player):
    return np.array([player.session.trials[serial].condition for serial in pulses.permit])


def run(stream, config=None, commands=((0.0, EngineEvent.ARM),), player=None):
    """Return the pulses, with `landed_s` from the first sample, and the player."""
    player = player or Player(config or config_with(), [Layout(LABELS, stream.rate_hz)])
    reader = start(stream, player)
    for time_s, kind in commands:
        player.run_until(BOOT_S + time_s)
        player.arm() if kind == EngineEvent.ARM else player.send(kind)
    player.run_until(BOOT_S + stream.ends_s())
    pulses = reader.read().rows.view(np.recarray)
    pulses.landed_s -= BOOT_S
    return pulses, player


def errors_deg(pulses):
    return (3600 * pulses.landed_s - pulses.target_deg + 180) % 360 - 180


def count_between(pulses, start_s, stop_s):
    return int(((pulses.landed_s >= start_s) & (pulses.landed_s < stop_s)).sum())
