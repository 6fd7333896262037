"""What a session starts from: a config file alone, or that and an interrupted session."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegtrigd.calibration.model import Model, check_model, load_model
from eegtrigd.config.changes import check_change
from eegtrigd.config.loading import load_config, parse_config
from eegtrigd.config.schema import Config
from eegtrigd.daemon.pipeline import Pipeline
from eegtrigd.engine.journal import Kind
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.pulse_table import PulseRow
from eegtrigd.record.session_folder import METADATA, RESUMED_INTO, SessionFolder, open_session
from eegtrigd.record.session_writer import is_in_use, seed_for
from eegtrigd.session.plan import StudyPlan
from eegtrigd.session.study import Study
from eegtrigd.session.trial import Outcome

# These may be other than before: a port can have moved, or the machine have been replaced.
_WIRING = {"stream", "aux_stream", "marker_streams", "box", "stimulator", "realtime", "outlets"}


@dataclass
class Start:
    config_path: Path
    config_file: Config  # as it is written
    study: Study
    model: Model | None
    resumed_from: Path | None = None
    earlier_rows: list[PulseRow] = field(default_factory=list)

    def carry_over(self, pipeline: Pipeline) -> None:
        """Count what the earlier folders have spent, and keep the delay that they measured."""
        if not (rows := self.earlier_rows):
            return
        pipeline.hot.send(Kind.EARLIER_PULSES, sum(row.trial_type == "pulse" for row in rows))
        pipeline.hot.send(Kind.EARLIER_TRIALS, rows[-1].trial)
        for row in rows:
            pipeline.delays.add(row.measured_delay_ms / 1000 if row.train_pulse == 1 else math.nan)
        pipeline.review_delay()


def prepare(config_path: Path, resume: Path | None) -> Start:
    config = load_config(config_path)
    if config.stream is None:
        raise ConfigError(f"{config_path} has no stream. Add one, such as `stream: {{type: EEG}}`.")
    if resume:
        return _resumed(config_path, config, open_session(resume.absolute()))
    model = _model(config)
    plan = StudyPlan(config, model.fits if model else None, seed_for(config))
    return Start(config_path.absolute(), config, Study(plan), model)


def _model(config: Config, fitted: Path | None = None) -> Model | None:
    path = fitted or (config.calibration.model if config.calibration else None)
    if path is None:
        return None
    model = load_model(path)
    check_model(model, config)
    return model


def _resumed(config_path: Path, written: Config, last: SessionFolder) -> Start:
    _check_resumable(last)
    folders = last.with_earlier()
    as_read = parse_config(last.metadata.config_file or last.metadata.config)
    config = _config_to_go_on_with(written, as_read, last)
    path = next(filter(None, (folder.model_path() for folder in reversed(folders))), None)
    model = _model(config, path)
    runs = [run.model_copy(update={"start_s": None, "end_s": None}) for run in last.metadata.blocks]
    study = Study(StudyPlan(config, model.fits if model else None, last.metadata.seed), runs)
    rows = [row for folder in folders for row in folder.pulses()]
    _take_up(study, [row for row in rows if row.train_pulse == 1])
    if written.threshold_pct_mso != as_read.threshold_pct_mso:
        study.prefer_given_threshold(written.threshold_pct_mso is not None)
    spent = sum(row.trial_type == "pulse" for row in rows) >= config.safety.max_pulses
    if study.course is None or spent:
        raise ConfigError(f"{last.path} has no trials or no budget left. Start a new session.")
    return Start(config_path.absolute(), written, study, model, last.path, rows)


def _check_resumable(last: SessionFolder) -> None:
    if last.metadata.kind != "live":
        raise ConfigError(f"{last.path} is a replay. Only a folder from `run` can be resumed.")
    if is_in_use(last.path):
        raise ConfigError(f"{last.path} is still being recorded. End that with `eegtrigd stop`.")
    for folder in _successors(last):
        raise ConfigError(
            f"{last.path} was already resumed, into {folder}. Resume that one, or its trials "
            "would be given twice."
        )


def _successors(last: SessionFolder) -> Iterator[Path]:
    """Yield the folders that went on from this one: those that it names, and those beside it."""
    noted = last.path / RESUMED_INTO
    named = noted.read_text("utf-8").splitlines() if noted.exists() else []
    for path in [
        *map(Path, named),
        *(each.parent for each in last.path.parent.glob(f"*/{METADATA}")),
    ]:
        with contextlib.suppress(EegtrigdError):
            later = open_session(path).metadata
            is_next = Path(later.resumed_from or "").name == last.path.name
            if (
                is_next
                and later.seed == last.metadata.seed
                and later.started >= last.metadata.started
            ):
                yield path


def _config_to_go_on_with(written: Config, first: Config, last: SessionFolder) -> Config:
    """Changes made with `set` stay in force, unless the file has since been edited there."""
    in_force = last.last_config()
    wiring = {key: getattr(written, key) for key in _WIRING}
    keys = _edited(
        first.model_dump(mode="json"),
        written.model_dump(mode="json"),
        in_force.model_dump(mode="json"),
    )
    config = parse_config(keys).model_copy(update=wiring)
    try:
        check_change(in_force.model_copy(update=wiring), config)
    except ConfigError as problem:
        raise ConfigError(f"This config cannot go on from {last.path}: {problem}") from None
    if last.metadata.stimulated != bool(config.box and config.box.kind != "none"):
        raise ConfigError("A dry run and a real session cannot go on from one another.")
    return config


def _edited(first: Any, written: Any, in_force: Any) -> Any:
    """Return what is in force, with the edits that the file has had since it was last read."""
    if written == first:
        return in_force
    if all(isinstance(each, dict) for each in (first, written, in_force)):
        return {
            key: _edited(first.get(key), value, in_force.get(key)) for key, value in written.items()
        }
    if all(
        isinstance(each, list) and len(each) == len(written) for each in (written, first, in_force)
    ):
        return list(map(_edited, first, written, in_force))
    return written


def _take_up(study: Study, trials: list[PulseRow]) -> None:
    """The table is written sooner than session.json, so it has the last word on what was done."""
    while course := study.course:
        redone = [
            run for run in study.runs if run.name == course.run.name and run.outcome == "redone"
        ]
        first_trial = course.run.first_trial or (math.inf if redone else 0)
        own = [row for row in trials if row.block == course.run.name and row.trial >= first_trial]
        if own:
            study.begin(0.0, own[0].trial)
            course.run.start_s = None
        last_of = {row.planned_trial: row for row in own}
        for row in own[course.run.pulses_judged :]:
            # Format 1 has neither blocks nor repeats.
            planned = int(row.trial if math.isnan(row.planned_trial) else row.planned_trial) - 1
            intensity_pct = (
                None if math.isnan(row.intensity_pct_mso) else int(row.intensity_pct_mso)
            )
            if not course.needs_outcomes or last_of.get(row.planned_trial, row) is row:
                course.spend(planned)
                if row.trial_type == "pulse":
                    trial = course.plan.trial(planned, None, intensity_pct)
                    course.judge(
                        trial, Outcome(row.delivered, row.mep_uv, not trial.muscles_may_move)
                    )
        if not (own and course.is_over(0.0)):
            return
        study.end(0.0).end_s = None
