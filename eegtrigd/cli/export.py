"""`eegtrigd export`: sessions as an EEG-BIDS dataset."""

from pathlib import Path
from typing import Annotated

import typer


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
