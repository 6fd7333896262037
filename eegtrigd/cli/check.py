"""`eegtrigd check` runs the checks in rig/check/ and prints their findings."""

import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from eegtrigd.config.loading import load_config
from eegtrigd.config.reading.problems import shorten
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig.check.finding import Finding
from eegtrigd.rig.check.plan import check_plan
from eegtrigd.rig.check.presence import check_receive_buffer, check_saved_model, check_stimulator
from eegtrigd.rig.installation import CONFIG_FOLDER, SESSIONS_FOLDER

_COLOURS = {"ok": "green", "warn": "yellow", "FAIL": "red"}
_TOPIC_WIDTH = 11


def check(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    live: Annotated[
        bool, typer.Option("--live", help="Also inspect the stream, the signal and this machine.")
    ] = False,
    seconds: Annotated[
        int, typer.Option(min=5, max=120, help="How long --live listens to the stream.")
    ] = 15,
) -> None:
    """Validate a config and its model. Neither the trigger box nor the stimulator is opened."""
    findings = []
    for finding in _findings(config, live, seconds):
        findings.append(finding)
        _show(finding)
    if errors := [finding.error for finding in findings if finding.error]:
        message = "\n".join(dict.fromkeys(map(str, errors)))
        if any(isinstance(error, ConfigError) for error in errors):
            raise ConfigError(message)
        raise EegtrigdError(message)
    warnings = sum(finding.level == "warn" for finding in findings)
    verdict = "is ready to run" if live else "is valid"
    noun = "warnings" if warnings > 1 else "warning"
    count = f", with {warnings} {noun}" if warnings else ""
    typer.echo(f"{config} {verdict}{count}.")


def _findings(path: Path, live: bool, seconds: float) -> Iterator[Finding]:
    warnings: list[str] = []
    try:
        config = load_config(path, warnings.append)
    finally:  # show the warnings even if the config is refused
        yield from (Finding("file", "its encoding is a guess", warning) for warning in warnings)
    yield from check_plan(config)
    yield from check_stimulator(config, must_be_there=live)
    yield from check_receive_buffer(config)
    model = yield from check_saved_model(config)
    if live:
        from eegtrigd.rig.check.live import check_live

        is_for_service = path.absolute().parent == CONFIG_FOLDER
        sessions_folder = SESSIONS_FOLDER if is_for_service else Path.cwd()
        yield from check_live(config, model, seconds, sessions_folder)


def _show(finding: Finding) -> None:
    prefix = typer.style(f"{finding.level:<4}", fg=_COLOURS[finding.level], bold=True)
    prefix += f" {finding.topic:<{_TOPIC_WIDTH}}"
    indent = len("warn ") + _TOPIC_WIDTH
    width = max(40, shutil.get_terminal_size().columns - indent)
    for text in (finding.text, finding.remedy):
        # `shorten` only escapes here: a stream's labels could contain control characters.
        shown = shorten(" ".join(text.split()), len(text))
        for line in textwrap.wrap(shown, width, break_long_words=False, break_on_hyphens=False):
            typer.echo(prefix + line)
            prefix = " " * indent
