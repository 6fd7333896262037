"""`eegtrigd init`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from eegtrigd.config.shipped import example_configs
from eegtrigd.errors import ConfigError, EegtrigdError

_DEFAULT_NAME = "session.yaml"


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
