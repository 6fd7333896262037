"""The commands that talk to a running daemon. They import little, so that they answer at once."""

import json
from typing import Annotated

import typer

from eegtrigd.client import Client, Status


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print all fields as JSON.")] = False,
) -> None:
    """Show the state, the pulse count, and why it is not firing."""
    now = Client().status()
    print(json.dumps(now) if as_json else "\n".join(_lines(now)))


def arm() -> None:
    """Allow pulses."""
    print(Client().arm()["state"])


def disarm() -> None:
    """Forbid pulses. When this returns, no further pulse can go out."""
    print(Client().disarm()["state"])


def stop() -> None:
    """Disarm, close the files and end the daemon."""
    Client().stop()
    print("stopping")


def reload() -> None:
    """Read the config file again, and reopen a box that was lost."""
    Client().reload()
    print("reloaded")


def set(
    key: Annotated[str, typer.Argument(help="Such as power_threshold.percentile.")],
    value: Annotated[str, typer.Argument(help="Written as in the config. null removes it.")],
) -> None:
    """Change a target or a threshold in the running session."""
    Client()._request("set", key=key, yaml=value)
    print(f"{key} is now {value}")


def _lines(now: Status) -> list[str]:
    total = f" of {now['total_trials']}" if now["total_trials"] else ""
    fields = {
        "state": now["state"],
        "now": now["reason"],
        "pulses": f"{now['pulses']} of at most {now['max_pulses']}",
        "trials": f"{now['trials']}{total}",
    }
    if (progress := now["calibration_progress"]) is not None:
        fields["calibration"] = f"{progress:.0%}"
    if stream := now["stream"]:
        fields["stream"] = "{name}, {channels} channels at {rate_hz:g} Hz".format(**stream)
        fields["gaps"] = str(now["gaps"])
    if now["power_uv"] is not None:
        lower = f", at least {now['lower_uv']:.1f}" if now["lower_uv"] else ""
        upper = f", at most {now['upper_uv']:.1f}" if now["upper_uv"] else ""
        fields["power"] = f"{now['power_uv']:.1f} uV{lower}{upper}"
    if error := now["catch_error"]:
        text = "bias {bias_deg:+.0f} deg, SD {sd_deg:.0f} deg, over {count} trials"
        fields["catch error"] = text.format(**error)
    if now["withheld"]:
        fields["withheld"] = ", ".join(f"{why} {count}" for why, count in now["withheld"].items())
    if now["last_fault"] and now["state"] != "fault":
        fields["last fault"] = now["last_fault"]
    fields["folder"] = now["folder"]
    pairs = [*fields.items(), *(("warning", warning) for warning in now["warnings"])]
    return [f"{name + ':':13}{text}" for name, text in pairs]
