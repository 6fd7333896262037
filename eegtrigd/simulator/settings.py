"""What is simulated, and how the amplifier delivers it."""

import math
from dataclasses import dataclass

from eegtrigd.simulator.cap import cap_labels

EOG_LABEL = "EOG"
TTL_LABEL = "TTL"
# What can be made to go wrong at the simulated stimulator. Users see these descriptions.
FAULTS = {
    "overheat": "the coil overheats",
    "no-coil": "the coil is taken off",
    "error": "it reports an error",
    "stop": "somebody disables it",
    "dial": "somebody turns the dial up by 20",
    "paired": "it goes into a mode with several pulses to a trigger",
    "other-coil": "another coil is put on",
    "reverse": "the current's direction is reversed",
    "sequence": "it is set to answer a trigger with a train, or a BiStim to interval 0",
    "stray": "somebody fires it by hand",
    "silence": "it stops answering",
    "unplug": "its serial port vanishes, for good",
    "trigger-cable": "triggers no longer reach it",
    "clear": "all is put right",
}


@dataclass(frozen=True)
class Oscillation:
    """Describes one simulated EEG rhythm."""

    frequency_hz: float = 10
    amplitude_uv: float = 20
    """The RMS of the envelope at `site`. The rhythm fades over the neighbouring electrodes."""
    site: str = "C3"
    burst_s: float | None = 0.5
    """The envelope's time constant. None gives a pure tone, which peaks at time 0."""


@dataclass(frozen=True)
class SimulatedMuscle:
    """Describes an EMG channel. MEP = mep_uv x exp(depth x cos(phase - best) + scatter x noise)."""

    name: str = "APB"
    mep_uv: float = 1000
    """Peak to peak."""
    best_phase_deg: float = 180
    depth: float = 0.4
    scatter: float = 0.3
    latency_ms: float = 22
    center_mm: tuple[float, float] = (0, 0)
    """The coil position that gives the largest response."""
    map_sd_mm: float = 7
    twitches_per_minute: float = 0
    """Bursts of pre-innervation, which also double the MEP."""
    threshold_pct: float | None = None
    """If set, the MEP follows the intensity, in place of `mep_uv` and `scatter`. This is the
    resting threshold at a phase that neither helps nor hinders."""
    contraction_uv: float = 0
    """The RMS of a steady contraction, which also doubles the MEP."""
    duration_ms: float = 14
    spike_uv: float = 2000
    """The stimulus artefact in this channel."""
    ringing_uv: float = 0
    """If set, the artefact rings on, and swings by about this much from 15 ms on."""
    delay_ms: float = 0
    """How much later the EMG amplifier stamps a moment than the EEG amplifier does."""
    range_uv: float = math.inf
    """The EMG amplifier clips beyond this, in both directions."""
    hum_uv: float = 0
    """The amplitude of the mains' second harmonic. Higher ones fall off from there."""


# The choices of --emg-kind: a hand muscle on a good amplifier, and other setups that labs have.
MUSCLE_KINDS = {
    "hand": SimulatedMuscle(),
    "ringing": SimulatedMuscle(ringing_uv=150),
    "wireless": SimulatedMuscle(delay_ms=48),
    "leg": SimulatedMuscle(latency_ms=32, duration_ms=40, spike_uv=0),
    "clipped": SimulatedMuscle(range_uv=300),
    "hum": SimulatedMuscle(hum_uv=60),
}


@dataclass(frozen=True)
class Stimulation:
    """Describes the simulated stimulator behind the trigger box."""

    kind: str = "manual"
    """As in the config. A `manual` stimulator has no serial port, and is always enabled."""
    model: str = "200"
    unlock_code: str | None = None
    """If set, a Rapid has software 9, and obeys only after this code."""
    intensity_pct: int = 60
    """The intensity on the dial at the start."""
    delay_ms: float = 0
    """The time from the byte at the box to the stimulus. Like the amplifier's delay, it must be
    included in the config's `delay_ms`."""
    reply_ms: float = 30
    """How long the stimulator takes to carry out and answer a serial command."""
    missed_share: float = 0
    """The chance that a trigger gives no pulse."""
    missed_triggers: tuple[int, ...] = ()
    """The triggers, counted from 1, that give no pulse."""
    faults: tuple[tuple[int, str], ...] = ()
    """Pairs of a number of triggers, and the name in FAULTS of the fault that follows them."""


@dataclass(frozen=True)
class Simulation:
    """Describes the simulated person, the channels that are recorded, and the stimulator."""

    rate_hz: float = 1000
    electrodes: tuple[str, ...] = cap_labels(32)
    rhythms: tuple[Oscillation, ...] = (Oscillation(),)
    """MEPs depend on the phase of the first rhythm."""
    noise_uv: float = 4
    """The RMS from 1 to 45 Hz of each electrode's 1/f noise, and of the reference's."""
    mains_hz: float = 50
    mains_uv: float = 10
    offset_uv: float = 5000
    """The SD of the electrodes' constant offsets."""
    blinks_per_minute: float | None = None
    """If set, even to 0, there is an EOG channel."""
    muscles: tuple[SimulatedMuscle, ...] = ()
    artefact: bool = True
    """Each pulse saturates the EEG, which then decays from millivolts."""
    tep: bool = False
    """Each pulse evokes a potential in the EEG. The artefact then decays within a few ms, as with
    well-prepared electrodes."""
    after_effect: float = 1
    """The factor by which MEPs have grown after `after_effect_bursts` at the first muscle's best
    phase. A burst is a train with under 50 ms between its pulses."""
    after_effect_bursts: int = 200
    ttl: bool = False
    """Add a channel that is wired to the trigger line."""
    mapping: bool = False
    """Move the coil over a 5 mm grid in random order, a step for each pulse."""
    seed: int = 0
    stimulation: Stimulation = Stimulation()

    def body_labels(self) -> list[str]:
        """Return the labels of the EOG and EMG channels."""
        eyes = [] if self.blinks_per_minute is None else [EOG_LABEL]
        return eyes + [muscle.name for muscle in self.muscles]


@dataclass(frozen=True)
class StreamDelivery:
    """Describes how the simulated amplifier sends its samples, and the flaws in its timing."""

    name: str = "eegtrigd-simulator"
    chunk_ms: float = 5
    """The length of a chunk. It is rounded to whole samples, and is at least one sample."""
    jitter_ms: float = 0
    """Each chunk leaves up to this much late."""
    drift_ppm: float = 0
    """How much faster than nominal the amplifier's crystal runs."""
    delay_ms: float = 0
    """The time from the scalp to the stamp. The stream does not show this delay, so it must be
    included in the config's `delay_ms`."""
    stamp_on_arrival: bool = False
    """Stamp each chunk as it leaves, as most vendors' connectors do."""
    aux_stream: bool = False
    """Send EOG and EMG in a second stream, called NAME-aux."""
    kind: str = "lsl"
    """One of lsl, neurone and turbolink. The last two show each stimulus on their first trigger
    input, and have no name, no stamps and no second stream."""
    listen: str | None = None
    """Where neurone and turbolink send to. By default it is a loopback address of their own."""
