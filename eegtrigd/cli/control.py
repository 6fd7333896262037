"""The commands that talk to a running daemon, as typer shows them. quick.py does the work."""

from typing import Annotated

import typer

from eegtrigd.cli.quick import control


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print all fields as JSON.")] = False,
) -> None:
    """Show the state, the pulse count, and why it is not firing."""
    control("status", *["--json"] * as_json)


def arm() -> None:
    """Allow pulses."""
    control("arm")


def disarm() -> None:
    """Forbid pulses. When this returns, no further pulse can go out."""
    control("disarm")


def stop() -> None:
    """Disarm, close the files and end the daemon."""
    control("stop")


def reload() -> None:
    """Read the config file again, and reopen a box that was lost."""
    control("reload")


def set(
    key: Annotated[str, typer.Argument(help="Such as power_threshold.percentile.")],
    value: Annotated[str, typer.Argument(help="Written as in the config. null removes it.")],
) -> None:
    """Change a target or a threshold in the running session."""
    control("set", key, value)
