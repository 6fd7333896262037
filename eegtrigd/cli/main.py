"""The entry point of the `eegtrigd` program.

It imports only the command that was asked for, and turns a failure into a message and an exit
status.
"""

import contextlib
import importlib
import os
import sys
from typing import Annotated

from eegtrigd import __version__, progress
from eegtrigd.cli.quick import run_control_command
from eegtrigd.errors import EegtrigdError

# For each command, the file in cli/ that has a function with the command's name.
COMMANDS = {
    "demo": "demo",
    "init": "installation",
    "check": "check",
    "run": "control",
    "status": "control",
    "arm": "control",
    "disarm": "control",
    "pause": "control",
    "stop": "control",
    "reload": "control",
    "set": "control",
    "cue": "control",
    "allow": "control",
    "note": "control",
    "confirm": "control",
    "adjust": "control",
    "spot": "control",
    "skip": "control",
    "redo": "control",
    "monitor": "monitor",
    "screen": "screen",
    "calibrate": "calibrate",
    "replay": "analysis",
    "compare": "analysis",
    "report": "analysis",
    "export": "analysis",
    "latency": "latency",
    "simulate": "simulate",
    "install": "installation",
}
# What the commands that can take long say, until they have something more exact to tell.
_FIRST_STEPS = {
    "check": "Checking",
    "calibrate": "Calibrating",
    "replay": "Opening the recording and preparing the engine",
    "compare": "Comparing",
    "report": "Reading the session",
    "export": "Reading the session",
}
_INTERRUPTED_STATUS = 130  # 128 + SIGINT, as a shell reports Ctrl-C


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    # One BLAS thread is enough for these small matrices, and idle ones spin on the loop's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        if not run_control_command(*arguments):
            first_step = _FIRST_STEPS.get(next(iter(arguments), ""))
            with progress.printed(first_step) if first_step else contextlib.nullcontext():
                _parse_and_run(arguments)
    except (EegtrigdError, OSError) as problem:
        print(f"eegtrigd: {problem}", file=sys.stderr)
        sys.exit(getattr(problem, "exit_status", 1))
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED_STATUS)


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

    # Import only the command that was named. Otherwise all are needed, for the help or an error.
    names = [arguments[0]] if arguments and arguments[0] in COMMANDS else list(COMMANDS)
    for name in names:
        module = importlib.import_module(f"eegtrigd.cli.{COMMANDS[name]}")
        app.command()(getattr(module, name))
    app(arguments, prog_name="eegtrigd")
