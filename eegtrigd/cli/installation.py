"""`eegtrigd init` writes an example config, and `eegtrigd install` sets up the service."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from eegtrigd.config.loading import example_configs
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig import installation

_DEFAULT_NAME = "session.yaml"

_NEXT_STEPS = """
Next, with the stimulator switched off:
  sudo usermod -aG eegtrigd $USER    # then log in again, and replug the box and adapters
  eegtrigd init /etc/eegtrigd/mu.yaml
  sudo systemctl start eegtrigd@mu"""


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path(_DEFAULT_NAME),
    example: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(example_configs())}.")
    ] = "session",
) -> None:
    """Write a commented config to start from."""
    examples = example_configs()
    source = examples.get(example.lower().removesuffix(".yaml"))
    if source is None:
        raise ConfigError(f"There is no example {example}. Use one of {', '.join(examples)}.")
    try:
        path = path / _DEFAULT_NAME if path.is_dir() else path
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError as error:
        raise ConfigError(f"{error.filename} exists and is kept. Choose another name.") from None
    except OSError as error:
        raise EegtrigdError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that you may write to."
        ) from None
    typer.echo(f"Wrote {path}. Edit it, then run: eegtrigd check {shlex.quote(str(path))} --live")


def install(
    root: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Only copy the files, below this folder, as for a package."
        ),
    ] = None,
) -> None:
    """Install the systemd units, their user, the udev rules and the examples, and compile."""
    program = installation.find_program()
    if root is None:
        installation.require_systemd()
    for line in installation.install_files(root or Path("/"), program):
        typer.echo(line)
    if root is None:
        installation.activate()
        typer.echo("Compiling for the service. This can take a few minutes.")
        if cause := installation.compile_ahead():
            typer.echo(f"Warning: that failed, so its first start will compile: {cause}", err=True)
        typer.echo(_NEXT_STEPS)
    if folder := installation.hidden_from_service(program):
        typer.echo(
            f"Warning: the service's user cannot look into {folder}, so the service will not "
            "start. Install the package in /opt/eegtrigd, and run this again from there.",
            err=True,
        )
