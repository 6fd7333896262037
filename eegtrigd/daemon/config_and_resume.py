"""Reads what a session starts from: a config file, and any interrupted session to resume."""

from dataclasses import dataclass, field
from pathlib import Path

from eegtrigd.calibration.model import Model, check_model, load_model
from eegtrigd.config.base import WIRING
from eegtrigd.config.changes import check_change, with_edits
from eegtrigd.config.loading import load_config, parse_session_config
from eegtrigd.config.schema import Config, top_level_keys
from eegtrigd.errors import ConfigError
from eegtrigd.record.pulse_times import intervals_to_repeat
from eegtrigd.record.session_folder import RESUMED_INTO, SessionFolder, open_folder
from eegtrigd.record.session_writer import is_in_use, seed_for
from eegtrigd.serial_ports import PortIdentity
from eegtrigd.session.blocks_and_thresholds import PastTrial, Study
from eegtrigd.session.config_change_checks import edited_keys
from eegtrigd.session.stored_progress import Progress
from eegtrigd.session.trial_plan import StudyPlan


@dataclass
class Startup:
    """All that is read from disk before a session begins."""

    config_path: Path
    config_file: Config  # as it is written in the file
    config: Config  # the config to run with
    plan: StudyPlan  # for a resumed session, the plan before the file's edits are applied
    model: Model | None
    warnings: list[str] = field(default_factory=list, kw_only=True)
    # Only a resumed session has the remaining fields.
    resumed_from: SessionFolder | None = None
    edited_keys: list[str] = field(default_factory=list)
    progress: Progress | None = None
    past_trials: list[PastTrial] = field(default_factory=list)
    known_ports: dict[str, PortIdentity] = field(default_factory=dict)
    known_inputs: list[dict[str, str]] = field(default_factory=list)  # one for each stream


def prepare(config_path: Path, resume: Path | None) -> Startup:
    """Load the config, the model and the folder to resume. Raise if no session can start."""
    config = load_config(config_path, within_limits=resume is None)
    if config.stream is None:
        raise ConfigError(f"{config_path} has no stream. Add one, such as `stream: {{type: EEG}}`.")
    if resume:
        return _resumed(config_path.absolute(), config, open_folder(resume.absolute()))
    model = _load_model(config)
    warnings: list[str] = []
    intervals_s = intervals_to_repeat(config, warnings.append)
    plan = StudyPlan(config, model.fits if model else None, seed_for(config), intervals_s)
    return Startup(config_path.absolute(), config, config, plan, model, warnings=warnings)


def _load_model(config: Config, fitted: Path | None = None) -> Model | None:
    """Load and check the model that the session has `fitted`, or else the config's, if any."""
    configured = config.calibration.model if config.calibration else None
    path = fitted or configured
    if path is None:
        return None
    model = load_model(path)
    check_model(model, config)
    return model


def _resumed(config_path: Path, written: Config, last: SessionFolder) -> Startup:
    _check_resumable(last)
    folders = last.with_earlier()
    read_before = parse_session_config(last.metadata.config_file or last.metadata.config)
    in_force, config = _resumed_configs(written, read_before, last)
    paths = [path for folder in folders for path in folder.model_paths()]
    model = _load_model(config, paths[-1] if paths else None)
    fits = model.fits if model else None
    plan = StudyPlan(in_force, fits, last.metadata.seed, last.metadata.repeated_intervals_s)
    progress = last.progress()
    trials = [trial for each in folders for trial in each.past_trials()]
    study = Study(plan, progress)
    study.restore(trials)
    pulses_used = len(progress.stray_pulses) + sum(len(trial.outcomes) for trial in trials)
    if study.runner is None or pulses_used >= config.safety.max_pulses:
        raise ConfigError(f"{last.path} has no trials or no budget left. Start a new session.")
    return Startup(
        config_path,
        written,
        config,
        plan,
        model,
        resumed_from=last,
        edited_keys=edited_keys(read_before, written),
        progress=progress,
        past_trials=trials,
        known_ports=last.metadata.ports,
        known_inputs=_known_inputs(folders, config),
    )


def _check_resumable(last: SessionFolder) -> None:
    """Raise ConfigError if the folder is a replay, is in use, or has already been resumed."""
    if last.metadata.kind != "live":
        raise ConfigError(f"{last.path} is a replay. Only a folder from `run` can be resumed.")
    if is_in_use(last.path):
        raise ConfigError(f"{last.path} is still being recorded. End that with `eegtrigd stop`.")
    if changed := last.changed_plugins():
        raise ConfigError(
            f"{last.path} cannot go on with another estimator. {changed} Install that version "
            "again, or start a new session."
        )
    resumed_into_file = last.path / RESUMED_INTO
    named = (
        list(map(Path, resumed_into_file.read_text("utf-8").splitlines()))
        if resumed_into_file.exists()
        else []
    )
    twice = "Resume that one, or its trials would be given twice."
    for later in last.neighbours(*named):
        if later.path.resolve() != last.path.resolve() and later.metadata.was_resumed_from(last):
            raise ConfigError(f"{last.path} was already resumed, into {later.path}. {twice}")
    if named:
        raise ConfigError(
            f"{last.path} was already resumed, into {named[-1]}, which may have been moved since. "
            f"{twice} If that start failed before any pulse, delete {resumed_into_file}."
        )


def _resumed_configs(
    written: Config, read_before: Config, last: SessionFolder
) -> tuple[Config, Config]:
    """Return the config that was in force, and the config to go on with.

    Both take their wiring from the file as it is now. A change made with `set` stays in force,
    unless that key has since been edited in the file.
    """
    wiring = {key: getattr(written, key) for key in top_level_keys(WIRING)}
    was = last.last_config()
    if written.aux_stream and was.aux_stream:  # its delay is no wiring, since `set` can change it
        delay = {"delay_ms": was.aux_stream.delay_ms}
        wiring["aux_stream"] = written.aux_stream.model_copy(update=delay)
    in_force = was.model_copy(update=wiring)
    dumps = (each.model_dump(mode="json") for each in (read_before, written, in_force))
    try:
        config = parse_session_config(with_edits(*dumps))
        check_change(in_force, config)
    except ConfigError as problem:
        raise ConfigError(f"This config cannot go on from {last.path}: {problem}") from None
    if last.metadata.stimulated == config.is_dry_run():
        raise ConfigError("A dry run and a real session cannot go on from one another.")
    return in_force, config


def _known_inputs(folders: list[SessionFolder], config: Config) -> list[dict[str, str]]:
    """Return the amplifier's input for each channel of each stream, from the latest recording.

    A stream whose labels were edited gets none, since the operator then means other inputs.
    """
    for folder in reversed(folders):
        if folder.metadata.streams:
            before, now = ((each.stream, each.aux_stream) for each in (folder.config, config))
            return [
                facts.inputs if old and new and old.labels == new.labels else {}
                for facts, old, new in zip(folder.metadata.streams, before, now, strict=False)
            ]
    return []
