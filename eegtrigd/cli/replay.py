"""`eegtrigd replay`"""

from pathlib import Path
from typing import Annotated

import typer


def replay(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    recording: Annotated[Path, typer.Argument(help="A recording, or a session folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the results.")],
) -> None:
    """Make the same decisions on a recording, and score them against the true phase."""
    from eegtrigd.config.loading import load_config
    from eegtrigd.replay.replay_folder import replay_to_folder

    # A resumed session can have started with limits that were tightened below its plan.
    keys = load_config(config, within_limits=not recording.is_dir())
    rows, error, withheld, repeated = replay_to_folder(keys, recording, out)
    if repeated:
        print("Repeated the session with its own arrival times and commands.")
    elif recording.is_dir():
        print("This is not the session's config, so its EEG was replayed as a plain recording.")
    catches = sum(row.trial_type == "catch" for row in rows)
    also = f" and {catches} catch trials" if catches else ""
    print(f"{len(rows) - catches} pulses{also}, listed in {out / 'pulses.tsv'}")
    if error.count:
        print(
            f"bias {error.bias_deg:+.1f} deg, circular SD {error.sd_deg:.1f} deg, "
            f"accuracy {error.accuracy:.3f} ({error.count} scored)"
        )
    elif rows:
        print("None can be scored: that needs a target phase, and EEG free of stimuli around it.")
    if withheld:
        print("withheld:", ", ".join(f"{reason} {count}" for reason, count in withheld.items()))
