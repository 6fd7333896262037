"""`eegtrigd compare`"""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer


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
    from rich.console import Console
    from rich.progress import Progress

    from eegtrigd.config.loading import load_config
    from eegtrigd.record.session_writer import refuse_used_folder
    from eegtrigd.replay.compare import compare_estimators, known_estimators

    settings, names = load_config(config), known_estimators(estimators or [])
    out = out or Path(time.strftime("compare-%Y%m%d-%H%M%S"))
    refuse_used_folder(out)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Comparing", total=len(recordings) * len(names))
        comparison = compare_estimators(
            settings,
            recordings,
            names,
            lambda: bar.advance(task),
            lambda note: print(note, file=sys.stderr),
        )

    from eegtrigd.report.compare_files import write_comparison
    from eegtrigd.report.compare_tables import tables

    found = tables(comparison)
    best = found[0].rows[0]["estimator"]
    for table in found:
        if table.name == "wilcoxon":  # the file has every pair
            table = table._replace(rows=[row for row in table.rows if row["estimator"] == best])
        if table.name != "recordings" and table.rows:
            typer.echo(f"{table.title}\n{aligned(table.cells())}\n")
    write_comparison(comparison, found, out)
    typer.echo(f"The tables and plots are in {out}")


def aligned(cells: list[list[str]]) -> str:
    """Return rows of text as columns. No cell is cut short, however narrow the terminal."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
