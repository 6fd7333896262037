"""Finds the command, imports that one alone, and turns failures into a message and a status."""

import importlib
import os
import sys
from typing import Annotated

from eegtrigd import __version__
from eegtrigd.cli.quick import control
from eegtrigd.errors import EegtrigdError

# command: the file that has a function of that name
COMMANDS = {
    "demo": "demo",
    "init": "installation",
    "check": "check",
    "run": "control",
    "status": "control",
    "arm": "control",
    "disarm": "control",
    "stop": "control",
    "reload": "control",
    "set": "control",
    "cue": "control",
    "note": "control",
    "confirm": "control",
    "skip": "control",
    "redo": "control",
    "monitor": "monitor",
    "calibrate": "calibrate",
    "replay": "analysis",
    "compare": "analysis",
    "report": "analysis",
    "export": "analysis",
    "latency": "latency",
    "simulate": "simulate",
    "install": "installation",
}


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    # The matrices are small, and idle BLAS threads spin on the loop's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        if not control(*arguments):
            _parse_and_run(arguments)
    except (EegtrigdError, OSError) as problem:
        print(f"eegtrigd: {problem}", file=sys.stderr)
        sys.exit(getattr(problem, "exit_status", 1))
    except KeyboardInterrupt:
        sys.exit(130)


def _parse_and_run(arguments: list[str]) -> None:
    import typer

    def show_version(wanted: bool) -> None:
        if wanted:
            print(f"eegtrigd {__version__}")
            raise typer.Exit

    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

    @app.callback()
    def top(
        version: Annotated[
            bool, typer.Option("--version", callback=show_version, help="Show the version.")
        ] = False,
    ) -> None:
        """Fires a TMS stimulator at a chosen phase of a brain rhythm. Not a medical device."""

    for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
        app.command()(getattr(importlib.import_module(f"eegtrigd.cli.{COMMANDS[name]}"), name))
    app(arguments, prog_name="eegtrigd")
