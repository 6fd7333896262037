"""`eegtrigd calibrate` fits a model to one person's EEG, saves it and prints what to expect."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from eegtrigd.errors import ConfigError, EegtrigdError

if TYPE_CHECKING:
    from eegtrigd.calibration.model import Model
    from eegtrigd.config.schema import Config

_DEFAULT_LIVE_S = 60.0
_SHORTEST_S, _LONGEST_S = 10.0, 600.0  # the range of --seconds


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
    from eegtrigd.config.rhythm import labels_of

    session_config = load_config(config)
    model_in_config = session_config.calibration.model if session_config.calibration else None
    if out is None:
        out = model_in_config or config.with_name(f"{config.stem}-model.json")
    picture = out.with_name(f"{out.stem}-pattern.png")
    has_fitted_montage = any(rhythm.montage.fit for rhythm in session_config.all_rhythms())
    _check_output_paths(out, [picture] if has_fitted_montage else [], overwrite)
    if seconds is None:
        seconds = session_config.calibration_s()
    elif not _SHORTEST_S <= seconds <= _LONGEST_S:
        raise ConfigError(f"--seconds must be {_SHORTEST_S:g} to {_LONGEST_S:g}, not {seconds:g}.")

    model = _fit(
        session_config, recording, seconds or (_LONGEST_S if recording else _DEFAULT_LIVE_S)
    )
    save_model(model, out)
    _print_model(model, labels_of(session_config.all_rhythms()))
    if has_fitted_montage:
        from eegtrigd.calibration.picture import save_patterns

        save_patterns(model, picture)
        print(f"Look at the spatial pattern in {picture}")
    print(f"Saved {out}")
    if model_in_config is None or model_in_config.resolve() != out.resolve():
        print(f"To use it, put this in the config: calibration: {{model: {_yaml_quoted(out)}}}")


def _yaml_quoted(path: Path) -> str:
    return "'" + str(path.resolve()).replace("'", "''") + "'"


def _check_output_paths(out: Path, other_paths: list[Path], overwrite: bool) -> None:
    """Raise an error if the results could not be saved, before any EEG is recorded."""
    from eegtrigd.calibration.model import is_model_file

    if out.exists() and not is_model_file(out):
        raise ConfigError(f"{out} exists and is not a model. Choose another name with --out.")
    for path in (out, *other_paths):
        if path.exists() and not overwrite:
            raise ConfigError(f"{path} exists and is kept. Use --out, or else --overwrite.")
    if not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise EegtrigdError(f"Cannot write in {out.parent}. Create it, or use --out.")


def _fit(config: "Config", recording: Path | None, seconds: float) -> "Model":
    """Read EEG from the recording, or else from the live stream, and fit a model to it."""
    from rich.console import Console
    from rich.progress import Progress

    from eegtrigd.calibration import capture, fitting

    console = Console(stderr=True)
    if not recording:
        print(f"Recording {seconds:g} s. The person should sit still, as they will in the session.")
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Reading" if recording else "Recording", total=1)

        def show_progress(share: float) -> None:
            bar.update(task, completed=share)

        if recording:
            eeg, events, warnings = capture.from_file(config, recording, seconds, show_progress)
        else:
            eeg, events, warnings = capture.from_stream(config, seconds, show_progress)
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        bar.add_task("Fitting", total=None)
        return fitting.calibrate(config, eeg.data_uv, eeg.labels, eeg.rate_hz, events)


def _print_model(model: "Model", labels: list[str]) -> None:
    from eegtrigd.phase.circular import distinguishable_bins

    is_one_of_several = len(model.fits) > 1
    for label, notes, fit in zip(labels, model.notes, model.fits, strict=True):
        name = label if is_one_of_several else "{:g}-{:g} Hz".format(*notes.band_hz)
        print(f"{name},", f"from {notes.clean_s:.0f} s of clean EEG")
        peak = f"{fit.peak_hz:.1f} Hz"
        if not notes.has_rhythm:
            peak = f"none; using {peak}"
        print(f"  peak frequency  {peak}")
        print(
            f"  SNR             {notes.peak_db:.1f} dB over 1/f; "
            f"{100 * notes.band_share:.0f} % of the power from 1 to 45 Hz"
        )
        print(f"  amplitude       {fit.percentiles_uv['amplitude'][50]:.1f} uV (median)")
        if is_one_of_several and notes.expected and notes.expected.sd_deg is not None:
            print(f"  phase error     circular SD {notes.expected.sd_deg:.1f} deg to expect")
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
    for policy in model.ways:
        sd_deg = policy.expected.sd_deg
        per_minute = policy.expected.pulses_per_minute
        outcome = (
            f"SD {sd_deg:5.1f} deg, {per_minute:4.1f} a minute"
            if sd_deg is not None
            else "no pulses"
        )
        print(f"  {policy.describe():28}{outcome}")
    sys.stdout.flush()
    for warning in model.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
