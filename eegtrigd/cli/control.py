"""Declares `eegtrigd run` and the commands that control a running daemon, for typer.

quick.py carries out the common control commands without importing typer. The functions here give
them their help and their usage errors.
"""

from pathlib import Path
from typing import Annotated

import typer

from eegtrigd.cli.quick import allow_and_print, print_reply, run_control_command
from eegtrigd.client import Client
from eegtrigd.errors import ConfigError


def run(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    arm: Annotated[bool, typer.Option("--arm", help="Arm once, when first ready.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The session folder. By default a new one in sessions/."),
    ] = None,
    resume: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Go on from this interrupted session, in a new folder."),
    ] = None,
) -> None:
    """Run the daemon in the foreground. It starts disarmed."""
    from eegtrigd.daemon.launch import run_daemon

    run_daemon(config, out, resume, arm=arm)


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print all fields as JSON.")] = False,
) -> None:
    """Show the state, the pulse count, and why it is not firing."""
    if as_json:
        run_control_command("status", "--json")
    else:
        run_control_command("status")


def arm() -> None:
    """Allow pulses, or begin the next block."""
    run_control_command("arm")


def disarm(
    if_killed: Annotated[
        bool,
        typer.Option(
            "--if-killed",
            help="Leave a running daemon alone. Only disable a stimulator that one left enabled.",
        ),
    ] = False,
) -> None:
    """Forbid pulses. When this returns, no further pulse can go out."""
    if not if_killed:
        run_control_command("disarm")
        return
    from eegtrigd.daemon.control.socket_path_and_lock import is_claimed, socket_path
    from eegtrigd.daemon.device_state_after_kill import DeviceStateFiles

    path = socket_path()
    if not is_claimed(path) and (message := DeviceStateFiles(path).disable_left_stimulator()):
        print(message)


def pause() -> None:
    """The same as `disarm`. `arm` goes on."""
    run_control_command("disarm")


def stop() -> None:
    """Disarm, close the files and end the daemon."""
    run_control_command("stop")


def reload() -> None:
    """Read the config file again, and reopen a box or stimulator that was lost."""
    run_control_command("reload")


def set(
    key: Annotated[str, typer.Argument(help="Such as power_threshold.percentile.")],
    value: Annotated[str, typer.Argument(help="Written as in the config. null removes it.")],
) -> None:
    """Change one key of the config in the running session."""
    run_control_command("set", key, value)


def cue(
    condition: Annotated[str | None, typer.Argument(help="By default the next in order.")] = None,
    within_s: Annotated[float, typer.Option(help="The cue lapses after this many seconds.")] = 1,
) -> None:
    """Ask for one trial at the next target. It needs `on_cue: true`."""
    print_reply("cued", Client().cue(condition, within_s))


def allow(
    gate: Annotated[str, typer.Argument(help="One of the config's external_gates.")],
    seconds: Annotated[float | None, typer.Argument(help="0 closes it at once.")] = None,
    for_s: Annotated[float | None, typer.Option(help="The same as SECONDS.")] = None,
) -> None:
    """Hold an external gate open for some time. That allows pulses, and causes none."""
    if (seconds is None) == (for_s is None):
        raise ConfigError(f"Say once for how long, as in `eegtrigd allow {gate} 0.5`.")
    allow_and_print(gate, seconds or for_s or 0)


def note(text: Annotated[list[str], typer.Argument(help="What happened.")]) -> None:
    """Put a timed note in the record."""
    print_reply("noted", Client().note(" ".join(text)))


def confirm(intensity: Annotated[int, typer.Argument(help="In % of the maximum output.")]) -> None:
    """Say that this intensity is on the dial of a `manual` stimulator."""
    print_reply("confirmed", Client().confirm(intensity))


def adjust(
    points: Annotated[str, typer.Argument(help="Of the maximum output, such as +2 or -5.")],
) -> None:
    """Move the intensity of the present block up or down."""
    # An intensity that is typed here by mistake must not be added to the present one.
    raise ConfigError(f"Give whole points with their sign, such as +2 or -5, and not {points}.")


def spot() -> None:
    """In a hot spot search, count the next pulses for a new spot."""
    print_reply("new spot", Client().spot())


def skip() -> None:
    """Leave out the block that is next, or what is left of it. It also ends a hot spot search."""
    reply = Client().skip()
    print_reply(f"next: {reply['arm_starts'] or 'nothing'}", reply)


def redo(
    block: Annotated[str | None, typer.Argument(help="By default the latest.")] = None,
) -> None:
    """Make a block the next again. From its first new trial on, the earlier ones do not count."""
    reply = Client().redo(block)
    print_reply(f"next: {reply['arm_starts']}", reply)
