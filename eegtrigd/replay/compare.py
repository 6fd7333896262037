"""Replays the same recordings, with the same config, through each of several estimators."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegtrigd.calibration.model import load_model
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.estimators import default_options, estimator_names
from eegtrigd.config.rhythm import Montage, Rhythm, positions_in
from eegtrigd.config.schema import Calibration, Config, Delivery
from eegtrigd.config.trial import NO_INTENSITY, Condition
from eegtrigd.engine.rhythm.tracker_setup import estimator_setup
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.estimators.registry import method_named
from eegtrigd.phase.spectrum import measure_spectrum
from eegtrigd.record.session_folder import open_folder
from eegtrigd.recordings.opening import open_for
from eegtrigd.recordings.recording import Recording
from eegtrigd.replay.bare_estimator import update_cost_us
from eegtrigd.replay.recording_playback import RecordingPlayback
from eegtrigd.replay.scoring import phase_errors_rad

_CALIBRATION_S = 60.0  # each estimator is calibrated on this much, in place of a saved model
_SHORTEST_S = 5.0  # a recording must go on for this long after the calibration
_SPECTRUM_S = 600.0  # the signal-to-noise ratios come from no more than this
_LEAST_RATE_HZ = 500  # for that spectrum

OnNote = Callable[[str], None]  # is called with a remark for the user


def comparable(config: Config, note: OnNote) -> Config:
    """Return the config that all estimators are compared with.

    It is one block that aims at a phase, waits for no device or cue, and fits its own model.
    """
    aiming = [
        block
        for block in config.firing_blocks()
        if any(one.target_phase_deg != "any" for one in config.in_block(block).full_conditions())
    ]
    if not aiming:
        raise ConfigError(
            "compare scores the phase, so it needs trials, and target_phase_deg cannot be `any`."
        )
    block = next((one for one in aiming if one.kind.is_in_statistics), aiming[0])
    block_config = config.in_block(block)
    if config.blocks:
        note(f"Of the config's blocks, the trials of {block.name} were compared.")
    if block_config.on_cue:
        note("A recording gives no cues, so the trials did not wait for any.")
    block_config = _on_one_rhythm(block_config, note).for_every_trial(NO_INTENSITY)
    update: dict[str, object] = {"stimulator": None, "on_cue": False, "delivery": Delivery()}
    if seconds := config.calibration_s():
        update["calibration"] = Calibration(seconds=seconds)
    return _without_model(block_config.model_copy(update=update), config.all_rhythms(), note)


def _on_one_rhythm(block_config: Config, note: OnNote) -> Config:
    """Return the config with only the conditions that have the rhythms of the first that aims.

    Those rhythms then stand at the top level. Conditions that differ in the estimator alone stay.
    """

    def rhythms_of(condition: Condition) -> dict[str, Any]:
        return {key: getattr(condition, key) for key in ("montage", "band_hz", "rhythms")}

    full = block_config.full_conditions()
    first = next(one for one in full if one.target_phase_deg != "any")
    pairs = zip(block_config.conditions, full, strict=False)
    kept = [listed for listed, one in pairs if rhythms_of(one) == rhythms_of(first)]
    if len(kept) < len(block_config.conditions):
        note(f"Only the conditions with the rhythm of {first.name} were compared.")
    of_one_rhythm = block_config.model_copy(update={"conditions": kept})
    return of_one_rhythm.for_every_trial(rhythms_of(first) | {"estimator": first.estimator})


def _without_model(config: Config, in_the_model: list[Rhythm], note: OnNote) -> Config:
    """Return the config with a calibration on the recording in place of a saved model.

    A model belongs to one estimator, so only its spatial filters are kept.
    """
    if not (config.calibration and config.calibration.model):
        return config
    note(
        "A saved model suits one estimator only, so each was calibrated on the first "
        f"{_CALIBRATION_S:g} s. Set calibration.seconds for another length."
    )
    montages = [rhythm.montage for rhythm in config.all_rhythms()]
    if any(montage.fit for montage in montages):
        fits = load_model(config.calibration.model).fits
        for slot, position in enumerate(positions_in(in_the_model, config.all_rhythms())):
            if montages[slot].fit and position < len(fits):
                montages[slot] = Montage(weights=fits[position].weights)
    further = [
        rhythm.model_copy(update={"montage": montage})
        for rhythm, montage in zip(config.rhythms, montages[1:], strict=True)
    ]
    calibration = Calibration(seconds=_CALIBRATION_S)
    return config.model_copy(
        update={"calibration": calibration, "montage": montages[0], "rhythms": further}
    )


class ComparedRecording(NamedTuple):
    """One of the recordings, under the name that the results give it."""

    name: str
    recording: Recording
    stimuli_s: list[float]  # real pulses, around which there is no true phase


@dataclass(frozen=True)
class Result:
    """The score of one estimator on one recording."""

    estimator: str
    recording: str
    errors_rad: Floats  # for each trial; NaN where there is no true phase
    armed_s: float  # the time in which pulses could fire
    update_us: float  # the processor time of one step and one forecast
    peak_db: float  # the recording's two signal-to-noise ratios
    band_share: float


@dataclass
class Comparison:
    """The results of all estimators on all recordings, with notes for the user."""

    results: list[Result] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Each note is also passed on at once, because it may explain a later failure.
    on_note: OnNote = lambda text: None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.on_note(text)

    def by_estimator(self) -> dict[str, list[Result]]:
        names = dict.fromkeys(result.estimator for result in self.results)
        return {name: [one for one in self.results if one.estimator == name] for name in names}


def known_estimators(names: Sequence[str]) -> list[str]:
    """Return the names, which may be joined by commas, once each; all estimators for none."""
    wanted = [part.strip().lower() for name in names for part in name.split(",")]
    known = estimator_names()
    if unknown := [name for name in wanted if name not in known]:
        raise ConfigError(f"There is no estimator {unknown[0]!r}. Choose from {', '.join(known)}.")
    return list(dict.fromkeys(wanted or known))


def compare_estimators(
    config: Config,
    paths: Sequence[Path],
    estimators: Sequence[str],
    on_each: Callable[[], None] = lambda: None,
    on_note: OnNote = lambda text: None,
) -> Comparison:
    """Score each estimator on each recording. One that fails is left out, with a note."""
    comparison = Comparison(on_note=on_note)
    config = comparable(config, comparison.note)
    if not config.calibration:
        comparison.note("The config has no calibration, so each estimator ran on its defaults.")
    failures = []
    for source in _open_all(config, paths, comparison):
        for name in estimators:
            try:
                options = (
                    config.estimator if config.estimator.name == name else default_options(name)
                )
                _score(config.model_copy(update={"estimator": options}), source, comparison)
            except EegtrigdError as problem:
                failures.append(problem)
                comparison.note(f"{source.name}: {name} was left out. {problem}")
            on_each()
    if not comparison.results:
        raise failures[0]
    if not any(np.isfinite(result.errors_rad).any() for result in comparison.results):
        raise EegtrigdError(
            "No estimator gave a pulse that can be scored. `eegtrigd replay` on one of the "
            "recordings tells why pulses are withheld."
        )
    return comparison


def _open_all(
    config: Config, paths: Sequence[Path], comparison: Comparison
) -> list[ComparedRecording]:
    """Open and check every recording, before the long work begins."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ConfigError("A recording is named twice, which would count it twice in the tests.")
    names_differ = len({path.name for path in paths}) == len(paths)
    wanted = list(config.montage.fixed_weights())
    sources = []
    calibration_s = config.calibration_s() or 0
    for path in paths:
        stimuli_s = []
        if path.is_dir():
            session = open_folder(path)
            is_live = session.metadata.recording is None
            recording = open_for(config, path) if is_live else session.recording()
            if session.metadata.stimulated:
                stimuli_s = [row.onset for row in session.pulses() if row.may_have_stimulated]
        else:
            recording = open_for(config, path)
        sources.append(
            ComparedRecording(path.name if names_differ else str(path), recording, stimuli_s)
        )
        for warning in recording.warnings:
            comparison.note(f"{sources[-1].name}: {warning}")
        try:
            for name in wanted:
                find_channel(name, recording.labels)
        except ConfigError as problem:
            raise ConfigError(f"{path}: {problem}") from problem
        if recording.duration_s < calibration_s + _SHORTEST_S:
            raise ConfigError(
                f"{path} is too short: it lasts {recording.duration_s:.1f} s, and compare needs "
                f"{_SHORTEST_S:g} s after the {calibration_s:g} s of calibration.seconds."
            )
    return sources


def _score(config: Config, source: ComparedRecording, comparison: Comparison) -> None:
    """Replay the recording through the config's estimator, and add the result."""
    recording = source.recording
    playback = RecordingPlayback(config, recording, config.seed or 0)
    for warning in playback.models[0].model.warnings if playback.models else []:
        comparison.note(f"{source.name}: {warning}")
    rows = [row for stretch in playback.run() for row in stretch.rows if row.train_pulse == 1]
    end_s = rows[-1].onset if rows and playback.player.state.finished else recording.duration_s
    fit = playback.player.fits[0]
    method = method_named(config.estimator.name)
    setup = estimator_setup(config, config, fit, recording.rate_hz)
    state = method.build(config.estimator, setup, fit.parameters).state
    comparison.results.append(
        Result(
            config.estimator.name,
            source.name,
            phase_errors_rad(recording, fit.weights, config.band_hz, rows, source.stimuli_s),
            end_s - (config.calibration_s() or 0),
            update_cost_us(method, state, setup.inputs),
            *_signal_to_noise(recording, fit.weights, config.band_hz),
        )
    )


def _signal_to_noise(
    recording: Recording, weights: dict[str, float], band_hz: tuple[float, float]
) -> tuple[float, float]:
    """Return the montage's peak height in dB and its band share, or NaN with no clean signal."""
    columns = [find_channel(name, recording.labels) for name in weights]
    # Means over a few samples keep the trace small, and lose nothing in the band.
    factor = max(1, int(recording.rate_hz / max(_LEAST_RATE_HZ, 10 * band_hz[1])))
    stop = min(recording.samples, round(_SPECTRUM_S * recording.rate_hz)) // factor * factor
    pieces_uv, step = [np.zeros(0)], factor * _LEAST_RATE_HZ * 10
    for start in range(0, stop, step):
        data_uv = recording.read(start, min(start + step, stop), columns)
        with np.errstate(invalid="ignore"):
            montage_uv = data_uv @ np.array(list(weights.values()))
            pieces_uv.append(montage_uv.reshape(-1, factor).mean(axis=1))
    try:
        spectrum = measure_spectrum(np.concatenate(pieces_uv), recording.rate_hz / factor, band_hz)
    except EegtrigdError:
        return math.nan, math.nan
    return spectrum.peak_db, spectrum.band_share
