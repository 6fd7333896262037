"""`eegtrigd simulate` runs a simulated amplifier, trigger box and stimulator."""

import shlex
import signal
import threading
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import ValidationError

from eegtrigd.config.electrodes import matching_channels
from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.config.stream import KINDS, MAX_RATE_HZ, MIN_RATE_HZ, split_address
from eegtrigd.errors import ConfigError
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.config_file import write_or_rewire
from eegtrigd.simulator.settings import (
    FAULTS,
    MUSCLE_KINDS,
    Oscillation,
    Simulation,
    Stimulation,
    StreamDelivery,
)
from eegtrigd.simulator.typed_lines import TypedLines
from eegtrigd.sources.liblsl import use_loopback

if TYPE_CHECKING:
    from eegtrigd.simulator.generator import Generator
    from eegtrigd.simulator.playback import RecordedPerson
    from eegtrigd.simulator.trigger_path import TriggerPath

# The kind and the model for each value of --stimulator.
_STIMULATORS = {
    "magventure": ("magventure", "200"),
    "magstim": ("magstim", "200"),
    "bistim": ("magstim", "bistim"),
    "rapid": ("magstim", "rapid"),
    "manual": ("manual", "200"),
}
_MAX_INTENSITY_PCT = 80  # the written config's safety limit, unless --intensity-pct is higher
_STANDARD_INPUT = 0  # the file descriptor

# --write-config overwrites a file only if the file begins with this line.


def _parse_stimulation(name: str | None, unlock_code: str | None, faults: list[str]) -> Stimulation:
    if name is not None and name not in _STIMULATORS:
        raise ConfigError(f"--stimulator must be one of {', '.join(_STIMULATORS)}, not {name!r}.")
    kind, model = _STIMULATORS[name or "manual"]
    try:
        if unlock_code is not None:
            StimulatorConfig.model_validate(
                {"kind": kind, "port": "pty", "model": model, "unlock_code": unlock_code}
            )
    except ValidationError:
        raise ConfigError(
            "--unlock-code needs --stimulator rapid, and the form xxxx-xxxxxxxx-xx."
        ) from None
    return Stimulation(kind, model, unlock_code, faults=tuple(map(_parse_fault, faults)))


def _parse_fault(text: str) -> tuple[int, str]:
    """Parse `NAME@N` into the number of triggers and the fault's name."""
    name, _, triggers = text.partition("@")
    if name not in FAULTS or not triggers.isdecimal():
        choices = "".join(f"\n  {name}: {meaning}" for name, meaning in FAULTS.items())
        raise ConfigError(f"--fault takes NAME@N, such as overheat@5, not {text!r}:{choices}")
    return int(triggers), name


def _stimulator_keys(settings: Stimulation, trigger_path: "TriggerPath") -> dict[str, Any]:
    """Return the config keys with which a daemon controls the simulated stimulator."""
    stimulator = {
        "kind": settings.kind,
        "port": trigger_path.stimulator_port,
        "model": settings.model if settings.kind == "magstim" else None,
        "unlock_code": settings.unlock_code,
    }
    return {
        "stimulator": {key: value for key, value in stimulator.items() if value},
        "intensity_pct_mso": settings.intensity_pct,
        "safety": {"max_intensity_pct_mso": max(_MAX_INTENSITY_PCT, settings.intensity_pct)},
    }


class StimulatorPanel:
    """The simulated stimulator's front panel: typed lines turn its dial or cause a fault."""

    def __init__(self, trigger_path: "TriggerPath") -> None:
        self._trigger_path = trigger_path
        self._lines = TypedLines(_STANDARD_INPUT)
        if trigger_path.stimulator_port:
            typer.echo(f"The stimulator is on {trigger_path.stimulator_port}.", err=True)
        self._print_help()

    def handle_input(self) -> None:
        from eegtrigd.simulator.trigger_path import MOVE_COIL

        for line in self._lines.take():
            if (
                line in FAULTS
                or MOVE_COIL.fullmatch(line)
                or (line.isdecimal() and int(line) <= 100)
            ):
                self._trigger_path.operate(line)
            else:
                self._print_help()

    def _print_help(self) -> None:
        faults = ", ".join(FAULTS)
        typer.echo(
            f"Type a number up to 100 to turn its dial, `coil X Y` to move the coil in mm, or one "
            f"of: {faults}.",
            err=True,
        )


def _number_option(text: str, low: float, high: float) -> Any:
    return typer.Option(help=text, min=low, max=high)


def simulate(
    recording: Annotated[Path | None, typer.Argument(help="Play this file once instead.")] = None,
    write_config: Annotated[Path | None, typer.Option(help="Write a config for `run`.")] = None,
    name: Annotated[str, typer.Option(help="The stream's name.")] = StreamDelivery.name,
    kind: Annotated[str, typer.Option(help=f"How it sends: {', '.join(KINDS)}.")] = "lsl",
    listen: Annotated[
        str | None, typer.Option(help="For neurone and turbolink: the daemon's ADDRESS:PORT.")
    ] = None,
    seconds: Annotated[float | None, _number_option("Stop after this long.", 0, 1e6)] = None,
    channels: Annotated[int, _number_option("How many electrodes.", 5, 256)] = 32,
    rate_hz: Annotated[float, _number_option("The sample rate.", MIN_RATE_HZ, MAX_RATE_HZ)] = 1000,
    rhythm_hz: Annotated[float, _number_option("The rhythm under C3.", 2, 150)] = 10,
    amplitude_uv: Annotated[float, _number_option("The rhythm's amplitude.", 0, 1000)] = 20,
    tone: Annotated[bool, typer.Option("--tone", help="A sine wave, with no bursts.")] = False,
    noise_uv: Annotated[float, _number_option("1/f noise, RMS from 1 to 45 Hz.", 0, 1000)] = 4,
    mains_hz: Annotated[float, _number_option("The mains frequency.", 50, 60)] = 50,
    blinks: Annotated[float | None, _number_option("Add EOG, with blinks a minute.", 0, 60)] = None,
    emg: Annotated[list[str] | None, typer.Option(help="Add a muscle. Repeatable.")] = None,
    twitches: Annotated[float, _number_option("Bursts a minute in each muscle.", 0, 60)] = 0,
    mapping: Annotated[bool, typer.Option("--mapping", help="Move the coil each pulse.")] = False,
    artefact: Annotated[bool, typer.Option(help="Answer pulses with a TMS artefact.")] = True,
    ttl: Annotated[bool, typer.Option("--ttl", help="Add the trigger line as a channel.")] = False,
    aux: Annotated[bool, typer.Option("--aux", help="Send EOG and EMG as NAME-aux.")] = False,
    chunk_ms: Annotated[
        float | None, _number_option("The length of a chunk. By default 5, and 1 over UDP.", 0, 200)
    ] = None,
    jitter_ms: Annotated[float, _number_option("Chunks leave up to this late.", 0, 1000)] = 0,
    drift_ppm: Annotated[float, _number_option("The sample clock's error.", -10_000, 10_000)] = 0,
    delay_ms: Annotated[float, _number_option("A delay that the stamps hide.", 0, 200)] = 0,
    stamp_on_arrival: Annotated[
        bool, typer.Option("--stamp-on-arrival", help="Stamp chunks as they leave.")
    ] = False,
    seed: Annotated[int, _number_option("Decides the signal.", 0, 2**32)] = 0,
    network: Annotated[
        bool, typer.Option("--network", help="Let other machines find the stream.")
    ] = False,
    stimulator: Annotated[
        str | None,
        typer.Option(help=f"Add a stimulator to control: {', '.join(_STIMULATORS)}."),
    ] = None,
    unlock_code: Annotated[str | None, typer.Option(help="The code that a rapid needs.")] = None,
    intensity_pct: Annotated[int, _number_option("On the stimulator's dial.", 1, 100)] = 60,
    threshold_pct: Annotated[
        float | None,
        _number_option("The motor threshold. By default 50, with --stimulator.", 10, 150),
    ] = None,
    contraction_uv: Annotated[
        float, _number_option("The muscles are held tense: RMS.", 0, 1000)
    ] = 0,
    stimulator_delay_ms: Annotated[
        float, _number_option("From the byte to the stimulus.", 0, 200)
    ] = 0,
    missed_share: Annotated[
        float, _number_option("The share of triggers with no pulse.", 0, 1)
    ] = 0,
    fault: Annotated[
        list[str] | None,
        typer.Option(help=f"NAME@N: after N triggers, one of {', '.join(FAULTS)}. Repeatable."),
    ] = None,
    emg_kind: Annotated[
        str, typer.Option(help=f"How the muscles are recorded: {', '.join(MUSCLE_KINDS)}.")
    ] = "hand",
    second_rhythm_hz: Annotated[
        float | None, _number_option("Add a rhythm of half the amplitude.", 2, 150)
    ] = None,
    second_site: Annotated[str, typer.Option(help="The electrode over that rhythm.")] = "C3",
    tep: Annotated[
        bool, typer.Option("--tep", help="Answer pulses with an evoked potential.")
    ] = False,
    after_effect: Annotated[
        float, _number_option("MEPs grow by this factor after 200 bursts at the trough.", 0.1, 10)
    ] = 1,
) -> None:
    """Be an amplifier, a trigger box and a stimulator. The truth of each pulse is printed."""
    if not name.strip() or not name.isprintable():
        raise ConfigError("--name needs some printable text.")
    rhythms = [Oscillation(rhythm_hz, amplitude_uv, burst_s=None if tone else 0.5)]
    if second_rhythm_hz:
        rhythms.append(
            Oscillation(second_rhythm_hz, amplitude_uv / 2, second_site, rhythms[0].burst_s)
        )
    for option, rhythm in zip(("--rhythm-hz", "--second-rhythm-hz"), rhythms, strict=False):
        if rhythm.frequency_hz >= rate_hz / 2:
            raise ConfigError(f"{option} must be below half of --rate-hz, which is {rate_hz:g}.")
    if not matching_channels(second_site, cap_labels(channels)):
        raise ConfigError(f"--second-site must be one of {', '.join(cap_labels(channels))}.")
    stimulation = replace(
        _parse_stimulation(stimulator, unlock_code, fault or []),
        intensity_pct=intensity_pct,
        delay_ms=stimulator_delay_ms,
        missed_share=missed_share,
    )
    if emg_kind not in MUSCLE_KINDS:
        raise ConfigError(f"--emg-kind must be one of {', '.join(MUSCLE_KINDS)}.")
    muscle = replace(
        MUSCLE_KINDS[emg_kind],
        twitches_per_minute=twitches,
        threshold_pct=threshold_pct or (50 if stimulator else None),
        contraction_uv=contraction_uv,
    )
    muscle_names = emg or []
    if not muscle_names and (muscle.threshold_pct or emg_kind != "hand" or after_effect != 1):
        muscle_names = [muscle.name]  # these options need a muscle, even without --emg
    simulation = Simulation(
        rate_hz=rate_hz,
        electrodes=cap_labels(channels),
        rhythms=tuple(rhythms),
        noise_uv=noise_uv,
        mains_hz=mains_hz,
        blinks_per_minute=blinks,
        muscles=tuple(replace(muscle, name=name) for name in muscle_names),
        artefact=artefact,
        tep=tep,
        after_effect=after_effect,
        ttl=ttl,
        mapping=mapping,
        seed=seed,
        stimulation=stimulation,
    )
    if chunk_ms is None:
        chunk_ms = 5 if kind == "lsl" else 1
    delivery = StreamDelivery(
        name, chunk_ms, jitter_ms, drift_ppm, delay_ms, stamp_on_arrival, aux, kind, listen
    )
    _check_delivery(delivery, network)
    prefix = "" if network else f"LSLAPICFG={shlex.quote(str(use_loopback(shared=True)))} "
    source = _signal_source(recording, simulation)

    from eegtrigd.simulator.amplifier import Amplifier
    from eegtrigd.simulator.trigger_path import TSV_HEADER

    done = threading.Event()
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            previous_handler = signal.signal(number, lambda *_: done.set())
            stack.callback(signal.signal, number, previous_handler)
        amplifier = stack.enter_context(closing(Amplifier(source, delivery, stimulation)))
        trigger_path = amplifier.trigger_path
        if write_config:
            stimulator_keys = _stimulator_keys(stimulation, trigger_path) if stimulator else {}
            wiring = {
                "stream": amplifier.stream,
                "box": {"kind": "serial", "port": trigger_path.port},
            }
            _write_config(write_config, source, simulation, delivery, wiring | stimulator_keys)
        panel = StimulatorPanel(trigger_path) if stimulator else None
        destination = name if kind == "lsl" else f"as {kind} to {amplifier.stream['listen']}"
        typer.echo(
            f"Streaming {destination}: {len(source.labels)} channels at {source.rate_hz:g} Hz, "
            f"{'to the network' if network else 'on this machine only'}. "
            f"The serial box is {trigger_path.port}. Ctrl-C stops.\nIn another shell:\n"
            f"  {prefix}eegtrigd run {shlex.quote(str(write_config or 'CONFIG'))} --arm",
            err=True,
        )
        typer.echo(TSV_HEADER)

        def should_stop() -> bool:
            """Handle any typed lines, and return whether a signal has ended the simulation."""
            if panel:
                panel.handle_input()
            return done.is_set()

        amplifier.run(lambda pulse: typer.echo(pulse.tsv_row()), should_stop, seconds)


def _check_delivery(delivery: StreamDelivery, network: bool) -> None:
    if delivery.kind not in KINDS:
        raise ConfigError(f"--kind must be one of {', '.join(KINDS)}.")
    if delivery.kind == "lsl" and delivery.listen:
        raise ConfigError("--listen needs --kind neurone or turbolink.")
    if delivery.kind != "lsl" and (delivery.aux_stream or delivery.stamp_on_arrival):
        raise ConfigError("--aux and --stamp-on-arrival need --kind lsl.")
    try:
        host, port = split_address(delivery.listen or "127.0.0.1:1")
    except ValueError as error:
        raise ConfigError(f"--listen: {error}.") from None
    if port is None:
        raise ConfigError("--listen needs a port, as in 127.0.0.1:50000.")
    if not (network or host.startswith("127.")):
        raise ConfigError(f"{host} is not on loopback. To send there, add --network.")


def _signal_source(recording: Path | None, simulation: Simulation) -> "Generator | RecordedPerson":
    """Return the playback of the recording, or else a generator of simulated signals."""
    from eegtrigd.recordings.opening import open_recording
    from eegtrigd.simulator.generator import Generator
    from eegtrigd.simulator.playback import RecordedPerson

    if recording:
        opened = open_recording(recording)
        for warning in opened.warnings:
            typer.echo(f"Warning: {warning}", err=True)
        return RecordedPerson(opened)
    generator = Generator(simulation)
    if "" in generator.labels or len(set(generator.labels)) < len(generator.labels):
        raise ConfigError("Each --emg needs a name that no other channel has.")
    return generator


def _write_config(
    path: Path,
    source: "Generator | RecordedPerson",
    simulation: Simulation,
    delivery: StreamDelivery,
    wiring: dict[str, Any],
) -> None:
    """Write a config with which `eegtrigd run` works on this simulation."""
    peak_hz = simulation.rhythms[0].frequency_hz
    config: dict[str, Any] = {
        "stream": wiring["stream"],
        "montage": "c3-hjorth",
        "band_hz": [round(0.8 * peak_hz, 1), round(1.3 * peak_hz, 1)],
        "target_phase_deg": 180,
        "refractory_s": 2,
        "delay_ms": delivery.delay_ms + simulation.stimulation.delay_ms,
    } | wiring
    if simulation.tep:
        config |= {"tep": {"channels": ["C3"]}, "catch_share": 0.25}
    if source.body_labels:
        if simulation.blinks_per_minute is not None:
            config["eog"] = {"channels": source.body_labels[:1]}
        if simulation.muscles:
            config["emg"] = {"channels": [muscle.name for muscle in simulation.muscles]}
        if delivery.aux_stream:
            config["aux_stream"] = {"name": f"{delivery.name}-aux"}
    try:
        if write_or_rewire(path, config):
            typer.echo(f"{path} has been edited, so only its devices were renewed.", err=True)
    except OSError as error:
        raise ConfigError(f"{path} cannot be written: {error.strerror}.") from error
