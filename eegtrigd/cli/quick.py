"""Carries out the control commands. Importing typer would take longer than they do."""

import json
import sys

from eegtrigd.client import Client, Status


def control(*words: str) -> bool:
    """Carry out and print a well-formed control command. Return False for anything else."""
    match words:
        case ["status"]:
            print("\n".join(_lines(Client().status())))
        case ["status", "--json"]:
            print(json.dumps(Client().status()))
        case ["arm"]:
            now = Client().arm()
            answer(now["state"], now)
            for line in _on_arming(now):
                print(line, file=sys.stderr)
        case ["disarm"]:
            now = Client().disarm()
            answer(now["state"], now)
        case ["stop"]:
            answer("stopping", Client().stop())
        case ["reload"]:
            now = Client().reload()
            answer("reloaded", now)
            if now["state"] == "fault":
                print(now["reason"], file=sys.stderr)
        case ["set", key, value] if "--help" not in words and key != "--":
            answer(f"{key} is now {value}", Client()._status_after("set", key=key, yaml=value))
        case ["cue", *rest] if (cue := _cue(rest)) is not None:
            answer("cued", Client().cue(*cue))
        case _:
            return False
    return True


def answer(text: str, now: Status) -> None:
    """Print a command's answer, with what no command may be silent on."""
    print(text)
    if dose_change := now.get("dose_change"):  # an older daemon sends neither
        print(dose_change)
    if now.get("stimulator_may_be_enabled"):
        print(f"warning: {now['warnings'][0]}", file=sys.stderr)


def _on_arming(now: Status) -> list[str]:
    """Return what the operator should know before the first pulse."""
    lines = [f"dose: {dose}"] if (dose := _doses(now)) else []
    trains = now.get("trains") or []
    return lines + trains + [f"warning: {text}" for text in now["warnings"] if text not in trains]


def _doses(now: Status) -> str:
    levels = sorted(set(filter(None, (now.get("doses") or {}).values())))
    return f"{', '.join(map(str, levels))} %" if levels else ""


def _cue(words: list[str]) -> tuple[str | None, float] | None:
    """Read `[CONDITION] [--within-s SECONDS]`, since a cue is in a hurry too."""
    within_s = 1.0
    if words[-2:-1] == ["--within-s"] and words[-1].replace(".", "", 1).isdecimal():
        words, within_s = words[:-2], float(words[-1])
    if len(words) > 1 or any(word.startswith("--") for word in words):
        return None
    return next(iter(words), None), within_s


def study_facts(now: Status) -> dict[str, str]:
    """Return the lines that `status` and `monitor` share. An older daemon sends none of these."""
    facts = {}
    if now.get("block"):
        facts["block"] = f"{now['block']}, {now['block_progress']:.0%} done"
    if now.get("arm_starts"):
        facts["on arm"] = f"{now['arm_starts']}"
    if now.get("threshold_pct_mso"):
        facts["threshold"] = f"{now['threshold_pct_mso']:g} %"
    if dose := _doses(now):
        facts["dose"] = dose
    if now.get("intensity_pct_mso") is not None:
        coil = (
            ""
            if now["coil_temperature_c"] is None
            else f", coil at {now['coil_temperature_c']:g} C"
        )
        facts["intensity"] = f"{now['intensity_pct_mso']} %{coil}"
    if now.get("measured_delay_ms") is not None:
        facts["delay"] = "{measured_delay_ms:.1f} ms measured, {delay_ms:.1f} in use".format(**now)
    if now.get("recent_meps_uv"):
        facts["MEPs"] = ", ".join(f"{size_uv:.0f}" for size_uv in now["recent_meps_uv"]) + " uV"
    if error := now.get("live_error"):
        text = "bias {bias_deg:+.0f} deg, SD {sd_deg:.0f} deg, over {count} moments between pulses"
        facts["accuracy"] = text.format(**error)
    return facts


def _lines(now: Status) -> list[str]:
    total = f" of {now['total_trials']}" if now["total_trials"] else ""
    fields = {
        "state": now["state"],
        "now": now["reason"],
        "pulses": f"{now['pulses']} of at most {now['max_pulses']}",
        "trials": f"{now['trials']}{total}",
    }
    fields |= study_facts(now)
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
