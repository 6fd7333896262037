"""`eegtrigd calibrate`"""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from eegtrigd.errors import ConfigError, EegtrigdError

if TYPE_CHECKING:
    from eegtrigd.calibration.model import Model
    from eegtrigd.config.schema import Config

_LIVE_S = 60.0
_SHORTEST_S, _LONGEST_S = 10.0, 600.0


def calibrate(
    config: Annotated[Path, typer.Argument(help="The session's YAML file.")],
    recording: Annotated[
        Path | None, typer.Argument(help="A recording of rest. By default, the live stream.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The model file. By default calibration.model, or NAME-model.json by the config.",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="How much EEG to use, 10 to 600. By default calibration.seconds, or else 60 live "
            "and up to 600 of a recording."
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an older model.")] = False,
) -> None:
    """Fit the estimator, thresholds and error bar to one person, and save them. Fires nothing."""
    from eegtrigd.calibration.model import save_model
    from eegtrigd.config.loading import load_config

    settings = load_config(config)
    named = settings.calibration.model if settings.calibration else None
    out = out or named or config.with_name(f"{config.stem}-model.json")
    picture = out.with_name(f"{out.stem}-pattern.png")
    draws = any(rhythm.montage.fit for rhythm in settings.all_rhythms())
    _check_place(out, [picture] if draws else [], overwrite)
    if seconds is None:
        seconds = settings.calibration_s()
    elif not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise ConfigError(f"--seconds must be {_SHORTEST_S:g} to {_LONGEST_S:g}, not {seconds:g}.")

    model = _fit(settings, recording, seconds or (_LONGEST_S if recording else _LIVE_S))
    save_model(model, out)
    _describe(model)
    if draws:
        from eegtrigd.calibration.picture import save_patterns

        save_patterns(model, picture)
        print(f"Look at the spatial pattern in {picture}")
    print(f"Saved {out}")
    if named is None or named.resolve() != out.resolve():
        print(f"To use it, put this in the config: calibration: {{model: {_quoted(out)}}}")


def _quoted(path: Path) -> str:
    return "'" + str(path.resolve()).replace("'", "''") + "'"


def _check_place(out: Path, further: list[Path], overwrite: bool) -> None:
    """Find out before the recording, not after it, whether its result can be kept."""
    from eegtrigd.calibration.model import is_model_file

    if out.exists() and not is_model_file(out):
        raise ConfigError(f"{out} exists and is not a model. Choose another name with --out.")
    for path in (out, *further):
        if path.exists() and not overwrite:
            raise ConfigError(f"{path} exists and is kept. Use --out, or else --overwrite.")
    if not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise EegtrigdError(f"Cannot write in {out.parent}. Create it, or use --out.")


def _fit(settings: "Config", recording: Path | None, seconds: float) -> "Model":
    from rich.console import Console
    from rich.progress import Progress

    from eegtrigd.calibration import capture, fitting

    console = Console(stderr=True)
    if not recording:
        print(f"Recording {seconds:g} s. The person should sit still, as they will in the session.")
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Reading" if recording else "Recording", total=1)

        def report(share: float) -> None:
            bar.update(task, completed=share)

        if recording:
            eeg, events, warnings = capture.from_file(settings, recording, seconds, report)
        else:
            eeg, events, warnings = capture.from_stream(settings, seconds, report)
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        bar.add_task("Fitting", total=None)
        return fitting.calibrate(settings, eeg.data_uv, eeg.labels, eeg.rate_hz, events)


def _describe(model: "Model") -> None:
    from eegtrigd.phase.circular import distinguishable_bins

    for notes, fit in zip(model.notes, model.fits, strict=True):
        print("{:g}-{:g} Hz,".format(*notes.band_hz), f"from {notes.clean_s:.0f} s of clean EEG")
        none = f"none; using {fit.peak_hz:.1f} Hz"
        print(f"  peak frequency  {f'{fit.peak_hz:.1f} Hz' if notes.has_rhythm else none}")
        print(
            f"  SNR             {notes.peak_db:.1f} dB over 1/f; "
            f"{100 * notes.band_share:.0f} % of the power from 1 to 45 Hz"
        )
        print(f"  amplitude       {fit.percentiles_uv['amplitude'][50]:.1f} uV (median)")
    expected = model.expected
    print("To expect with this config, measured on data that the fit did not see")
    if expected.sd_deg is not None:
        bins = distinguishable_bins(expected.sd_deg)
        print(
            f"  phase error     circular SD {expected.sd_deg:.1f} deg, "
            f"accuracy {expected.accuracy:.3f}"
            + (f"; tells {bins} phase bins apart" if bins > 1 else "")
        )
    print(f"  pulse rate      {expected.pulses_per_minute:.1f} a minute")
    if model.ways:
        print("With each way of choosing the moment, under the config's other gates")
    for way in model.ways:
        sd_deg, per_minute = way.expected.sd_deg, way.expected.pulses_per_minute
        outcome = (
            f"SD {sd_deg:5.1f} deg, {per_minute:4.1f} a minute"
            if sd_deg is not None
            else "no pulses"
        )
        print(f"  {way.describe():28}{outcome}")
    sys.stdout.flush()
    for warning in model.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
