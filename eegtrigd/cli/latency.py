"""`eegtrigd latency` asks for consent, measures the rig's delay and prints the result."""

import math
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from eegtrigd.errors import EegtrigdError

if TYPE_CHECKING:
    from eegtrigd.rig.latency import Latency


def latency(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    channel: Annotated[
        str | None, typer.Option(help="The input with the box's wire. By default the clearest.")
    ] = None,
    pulses: Annotated[int, typer.Option(min=5, help="How many pulses to send.")] = 30,
    yes: Annotated[
        bool, typer.Option("--yes", help="The stimulator is disconnected: do not ask.")
    ] = False,
) -> None:
    """Measure delay_ms, with the box's output wired to an amplifier input. It sends pulses."""
    from rich.console import Console
    from rich.progress import Progress

    from eegtrigd.config.loading import load_config
    from eegtrigd.rig.latency import check_measurable, measure_latency

    session_config = load_config(config)
    check_measurable(session_config, pulses)
    if not yes and not _is_confirmed(
        f"This sends {pulses} pulses. Is the stimulator disconnected?"
    ):
        raise EegtrigdError(
            "No pulse was sent. Disconnect the stimulator, then answer yes or pass --yes."
        )
    console = Console(stderr=True)
    with Progress(console=console, auto_refresh=False, disable=not console.is_terminal) as bar:
        task = bar.add_task("Pulses", total=pulses)
        bar.refresh()
        result = measure_latency(
            session_config, pulses, channel, lambda: bar.update(task, advance=1, refresh=True)
        )
    _show(result)


def _is_confirmed(question: str) -> bool:
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        return False


def _show(result: "Latency") -> None:
    delays_ms = result.delays_ms
    sample_ms = 1000 / result.rate_hz
    rounding_sd_ms = sample_ms / math.sqrt(12)  # of an error that is uniform over one sample
    typer.echo(
        f"{result.channel} showed {len(delays_ms)} of {result.pulses_sent} pulses, each "
        f"{result.width_ms:g} ms wide.\n"
        f"Loop delay: median {result.delay_ms():.2f} ms, from {min(delays_ms):.2f} to "
        f"{max(delays_ms):.2f}.\n"
        f"Jitter: SD {statistics.stdev(delays_ms):.2f} ms. Sampling alone can give "
        f"{rounding_sd_ms:.2f}."
    )
    if result.is_too_narrow():
        typer.echo("The pulses span under 3 samples, so this may be low. Raise the sample rate.")
    if result.delay_ms() < -sample_ms:
        raise EegtrigdError(
            "The stream's stamps are earlier than its samples, which delay_ms cannot correct. "
            "Make the chunks smaller in the amplifier's program."
        )
    typer.echo(
        "Put this in the config, plus the stimulator's own delay from trigger to pulse:\n"
        f"delay_ms: {max(result.delay_ms(), 0):.1f}"
    )
