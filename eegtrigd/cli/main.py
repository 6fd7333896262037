"""Finds the command, imports that one alone, and turns failures into a message and a status."""

import importlib
import os
import sys
from typing import Annotated

import typer

from eegtrigd import __version__
from eegtrigd.errors import EegtrigdError

# command: the file that has a function of that name
COMMANDS = {
    "demo": "demo",
    "init": "init",
    "check": "check",
    "run": "run",
    "status": "control",
    "arm": "control",
    "disarm": "control",
    "stop": "control",
    "reload": "control",
    "set": "control",
    "monitor": "monitor",
    "calibrate": "calibrate",
    "replay": "replay",
    "compare": "compare",
    "report": "report",
    "latency": "latency",
    "simulate": "simulate",
    "install": "install",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"eegtrigd {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fires a TMS stimulator at a chosen phase of a brain rhythm. Not a medical device."""


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    # The matrices are small, and idle BLAS threads spin on the loop's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_top)
    try:
        for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
            function = getattr(importlib.import_module(f"eegtrigd.cli.{COMMANDS[name]}"), name)
            # In `set target_phase_deg -90`, the value is no option.
            app.command(context_settings={"ignore_unknown_options": name == "set"})(function)
        app(arguments, prog_name="eegtrigd")
    except EegtrigdError as problem:
        print(f"eegtrigd: {problem}", file=sys.stderr)
        sys.exit(problem.exit_status)
    except OSError as problem:
        print(f"eegtrigd: {problem}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
