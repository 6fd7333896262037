"""The commands that work on recordings and folders: `replay`, `compare`, `report`, `export`."""

import itertools
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from eegtrigd import progress
from eegtrigd.errors import ConfigError


def replay(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    recording: Annotated[Path, typer.Argument(help="A recording, or a session folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the results.")],
) -> None:
    """Make the same decisions on a recording, and score them against the true phase."""
    from eegtrigd.replay.replay_folder import load_config_for_replay, replay_to_folder

    session_config = load_config_for_replay(config, recording)
    rows, error, withheld, repeated, by_rhythm = replay_to_folder(session_config, recording, out)
    if repeated:
        print("Repeated the session with its own arrival times and commands.")
    elif recording.is_dir():
        print("This is not the session's config, so its EEG was replayed as a plain recording.")
    catches = sum(row.trial_type == "catch" for row in rows)
    catch_text = f" and {catches} catch trials" if catches else ""
    print(f"{len(rows) - catches} pulses{catch_text}, listed in {out / 'pulses.tsv'}")
    each_rhythm = {f"  {label}: ": its for label, its in by_rhythm.items() if len(by_rhythm) > 1}
    for prefix, scored in ({"": error} | each_rhythm).items():
        if scored.count:
            print(
                f"{prefix}bias {scored.bias_deg:+.1f} deg, circular SD {scored.sd_deg:.1f} deg, "
                f"accuracy {scored.accuracy:.3f} ({scored.count} scored)"
            )
    if rows and not error.count:
        print("None can be scored: that needs a target phase, and EEG free of stimuli around it.")
    if withheld:
        print("withheld:", ", ".join(f"{reason} {count}" for reason, count in withheld.items()))


def compare(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    recordings: Annotated[list[Path], typer.Argument(help="Recordings, or session folders.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder for the results. By default compare-TIME."),
    ] = None,
    estimators: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Only these, joined by commas. By default all."),
    ] = None,
) -> None:
    """Replay recordings through every estimator, and score each against the true phase."""
    from eegtrigd.config.loading import load_config
    from eegtrigd.record.session_writer import refuse_used_folder
    from eegtrigd.replay.compare import compare_estimators, known_estimators

    session_config = load_config(config)
    names = known_estimators(estimators or [])
    out = out or Path(time.strftime("compare-%Y%m%d-%H%M%S"))
    refuse_used_folder(out)
    done = itertools.count(1)
    comparison = compare_estimators(
        session_config,
        recordings,
        names,
        lambda: progress.note("Comparing", next(done) / (len(recordings) * len(names))),
        lambda note: print(note, file=sys.stderr),
    )

    from eegtrigd.report.comparison import tables, write_comparison

    result_tables = tables(comparison)
    best = result_tables[0].rows[0]["estimator"]
    for table in result_tables:
        if table.name == "wilcoxon":  # print the best estimator's pairs; the file has them all
            table = table._replace(rows=[row for row in table.rows if row["estimator"] == best])
        if table.name != "recordings" and table.rows:
            typer.echo(f"{table.title}\n{_as_columns(table.cells())}\n")
    write_comparison(comparison, result_tables, out)
    typer.echo(f"The tables and plots are in {out}")


def _as_columns(cells: list[list[str]]) -> str:
    """Return rows of text as columns. No cell is cut short, however narrow the terminal."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="From `run` or `replay`.")
    ],
    positions: Annotated[
        Path | None, typer.Option(help="Coil positions: a navigator's export, or a table.")
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="TRIALS", help="Drop trials: 3,7,10-12, or NAME:3,7 when pooling."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Pool the sessions into this folder.")
    ] = None,
) -> None:
    """Write DIR/report.html, and the tables behind it to DIR/report/."""
    from eegtrigd.report.findings import Findings
    from eegtrigd.report.pooled.sessions import find_sessions, read_exclusions
    from eegtrigd.report.pooled.writing import write_pooled_report
    from eegtrigd.report.text.wording import printable
    from eegtrigd.report.writing import write_findings

    sessions = find_sessions(folders)
    if len(sessions) > 1 and out is None:
        raise ConfigError(f"These are {len(sessions)} sessions. To pool them, add --out DIR.")
    if len(sessions) > 1 and positions:
        raise ConfigError("--positions belongs to one session. Report on that one alone.")
    excluded = read_exclusions(exclude or [], sessions)
    if out:
        page, summary = write_pooled_report(sessions, out, positions, excluded)
    else:
        findings = Findings(sessions[0].folder, positions, excluded[sessions[0].name])
        page, summary = write_findings(findings, sessions[0].folder.path)
    problems = [f"- {problem}" for problem in summary["problems"]]
    for line in [summary["verdict"], *summary["results"], *problems, f"Wrote {page}"]:
        typer.echo(printable(line))


def export(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Session folders.")],
    bids: Annotated[Path, typer.Option(metavar="ROOT", help="The dataset, new or existing.")],
    participant: Annotated[
        str | None, typer.Option(metavar="ID", help="In place of the sessions' own.")
    ] = None,
    session: Annotated[
        str | None, typer.Option(metavar="LABEL", help="The BIDS session, such as a visit.")
    ] = None,
    task: Annotated[str, typer.Option(metavar="LABEL", help="The BIDS task.")] = "tms",
) -> None:
    """Add each session to an EEG-BIDS dataset, as a run. Nothing is overwritten."""
    from eegtrigd.bids.exporting import export_sessions

    for line in export_sessions(folders, bids, participant, session, task):
        typer.echo(line)
