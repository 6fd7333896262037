"""Runs the common control commands without typer, whose import takes longer than they do."""

import json
import sys

from eegtrigd.client import Client, ConfigError, Status


def run_control_command(*words: str) -> bool:
    """Carry out a well-formed control command, print its reply, and return True.

    Return False for any other words, which are then left to typer.
    """
    match words:
        case ["status"]:
            print("\n".join(_status_lines(Client().status())))
        case ["status", "--json"]:
            print(json.dumps(Client().status()))
        case ["arm"]:
            status = Client().arm()
            print_reply(status["state"], status)
            for line in _lines_on_arming(status):
                print(line, file=sys.stderr)
        case ["stop"]:
            print_reply("stopping", Client().stop())
        case [command, *rest] if _asks_to_disarm(command, rest):
            status = Client().disarm()
            print_reply(status["state"], status)
            if command.lower() == "stop":
                print("To end the daemon too, type just `eegtrigd stop`.", file=sys.stderr)
            elif rest:
                print("The other words were ignored, and are not noted.", file=sys.stderr)
        case ["reload"]:
            status = Client().reload()
            print_reply("reloaded", status)
            if status["state"] == "fault":
                print(status["reason"], file=sys.stderr)
        case ["set", key, value] if "--help" not in words and key != "--":
            print_reply(f"{key} is now {value}", Client()._status_after("set", key=key, yaml=value))
        case ["adjust", points] if points[:1] in ("+", "-") and points[1:].isdecimal():
            print_reply("adjusted", Client().adjust(int(points)))
        case ["note", *text] if text and text != ["--help"]:  # a word may begin with a minus
            print_reply("noted", Client().note(" ".join(text[text[0] == "--" :])))
        case ["resume" | "continue" | "unpause" | "start" as word, *_]:
            raise ConfigError(
                f"There is no command {word}. `eegtrigd arm` goes on after a pause, and "
                "`eegtrigd run CONFIG` starts a session, with `--resume DIR` after a crash."
            )
        case ["cue", *rest] if (cue := _parse_cue(rest)) is not None:
            print_reply("cued", Client().cue(*cue))
        case ["allow", gate, seconds] | ["allow", gate, "--for-s", seconds] if _is_number(
            seconds
        ) and not gate.startswith("-"):
            allow_and_print(gate, float(seconds))
        case _:
            return False
    return True


def _asks_to_disarm(command: str, rest: list[str]) -> bool:
    """Return whether the user wants the pulses to stop. A slip in typing must not prevent that."""
    stops_pulses = command.lower() in ("disarm", "pause", "stop")
    return stops_pulses and not {"--help", "--if-killed"} & set(rest)


def allow_and_print(gate: str, for_s: float) -> None:
    status = Client().allow(gate, for_s)
    print_reply(f"{gate} is open for {for_s:g} s" if for_s else f"{gate} is closed", status)


def _is_number(word: str) -> bool:
    return word.replace(".", "", 1).isdecimal()


def print_reply(text: str, status: Status) -> None:
    """Print a command's reply, followed by what the operator must always be shown.

    That is any change of dose, and the warning that a lost stimulator may still be enabled.
    """
    print(text)
    if dose_change := status.get("dose_change"):  # an older daemon sends neither of these fields
        print(dose_change)
    if status.get("stimulator_may_be_enabled"):
        print(f"warning: {status['warnings'][0]}", file=sys.stderr)


def _lines_on_arming(status: Status) -> list[str]:
    """Return what the operator should know before the first pulse."""
    lines = [f"dose: {dose}"] if (dose := _doses_text(status)) else []
    trains = status.get("trains") or []
    return (
        lines + trains + [f"warning: {text}" for text in status["warnings"] if text not in trains]
    )


def _doses_text(status: Status) -> str:
    levels = sorted(set(filter(None, (status.get("doses") or {}).values())))
    return f"{', '.join(map(str, levels))} %" if levels else ""


def _parse_cue(words: list[str]) -> tuple[str | None, float] | None:
    """Parse `[CONDITION] [--within-s SECONDS]`, or return None if the words do not fit.

    A cue is urgent, so it does not wait for typer either.
    """
    within_s = 1.0
    if words[-2:-1] == ["--within-s"] and _is_number(words[-1]):
        words, within_s = words[:-2], float(words[-1])
    if len(words) > 1 or any(word.startswith("--") for word in words):
        return None
    condition = words[0] if words else None
    return condition, within_s


def shared_status_fields(status: Status) -> dict[str, str]:
    """Return the labelled lines that both `status` and `monitor` show.

    An older daemon sends none of these fields, so each may be missing.
    """
    fields = {}
    if status.get("block"):
        progress = status["block_progress"]
        fields["block"] = f"{status['block']}" + (
            "" if progress is None else f", {progress:.0%} done"
        )
    if status.get("arm_starts"):
        fields["on arm"] = f"{status['arm_starts']}"
    if status.get("threshold_pct_mso"):
        fields["threshold"] = f"{status['threshold_pct_mso']:g} %"
    if dose := _doses_text(status):
        fields["dose"] = dose
    if status.get("intensity_pct_mso") is not None:
        coil = (
            ""
            if status["coil_temperature_c"] is None
            else f", coil at {status['coil_temperature_c']:g} C"
        )
        fields["intensity"] = f"{status['intensity_pct_mso']} %{coil}"
    if status.get("measured_delay_ms") is not None:
        fields["delay"] = "{measured_delay_ms:z.1f} ms measured, {delay_ms:.1f} in use".format(
            **status
        )
    if status.get("recent_meps_uv"):
        sizes = ", ".join(f"{size_uv:.0f}" for size_uv in status["recent_meps_uv"])
        muscle = f" in {status['muscles'][0]}" if status.get("muscles") else ""
        fields["MEPs"] = f"{sizes} uV{muscle}"
    if gates := status.get("external_gates"):
        states = (f"{name} {'open' if is_open else 'closed'}" for name, is_open in gates.items())
        fields["gates"] = ", ".join(states)
    if len(errors := status.get("live_errors") or {}) > 1:
        text = "{}: bias {bias_deg:+z.0f} deg, SD {sd_deg:.0f} deg"
        fields["accuracy"] = "; ".join(text.format(name, **error) for name, error in errors.items())
    elif error := status.get("live_error"):
        text = "bias {bias_deg:+z.0f} deg, SD {sd_deg:.0f} deg, over {count} moments between pulses"
        fields["accuracy"] = text.format(**error)
    return fields


def trials_text(status: Status) -> str:
    """Return the count of trials. Blocks have no total, since a search and a redo add to it."""
    if status.get("block") and status.get("block_trials_left"):
        return f"{status['trials']}, with {status['block_trials_left']} left in this block"
    has_total = not status.get("block") and status["trials"] <= (status["total_trials"] or -1)
    return f"{status['trials']} of {status['total_trials']}" if has_total else str(status["trials"])


def _status_lines(status: Status) -> list[str]:
    fields = {
        "state": status["state"],
        "now": status["reason"],
        "pulses": f"{status['pulses']} of at most {status['max_pulses']}",
        "trials": trials_text(status),
    }
    fields |= shared_status_fields(status)
    if (progress := status["calibration_progress"]) is not None:
        fields["calibration"] = f"{progress:.0%}"
    if stream := status["stream"]:
        fields["stream"] = "{name}, {channels} channels at {rate_hz:g} Hz".format(**stream)
        fields["gaps"] = str(status["gaps"])
    if status["power_uv"] is not None:
        lower = f", at least {status['lower_uv']:.1f}" if status["lower_uv"] else ""
        upper = f", at most {status['upper_uv']:.1f}" if status["upper_uv"] else ""
        fields["power"] = f"{status['power_uv']:.1f} uV{lower}{upper}"
    if error := status["catch_error"]:
        text = "bias {bias_deg:+z.0f} deg, SD {sd_deg:.0f} deg, over {count} trials"
        fields["catch error"] = text.format(**error)
    if status["withheld"]:
        fields["withheld"] = ", ".join(
            f"{why} {count}" for why, count in status["withheld"].items()
        )
    if status["last_fault"] and status["state"] != "fault":
        fields["last fault"] = status["last_fault"]
    fields["folder"] = status["folder"]
    pairs = [*fields.items(), *(("warning", warning) for warning in status["warnings"])]
    return [f"{name + ':':13}{text}" for name, text in pairs]
