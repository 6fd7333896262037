"""Opens a recording of any supported format."""

import errno
from collections.abc import Sequence
from pathlib import Path

from eegtrigd.config.schema import Config
from eegtrigd.config.stream import Stream
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.recordings.aux_alignment import attach_aux
from eegtrigd.recordings.brainvision import BrainVisionRecording
from eegtrigd.recordings.corrections import judge_unit, override_unit, rename_if_needed
from eegtrigd.recordings.edf import open_edf
from eegtrigd.recordings.recording import Recording, UnreadableError, beside
from eegtrigd.sources.description import beyond_limits
from eegtrigd.sources.suitability import columns_of, montage_channels, montage_warnings

_FORMATS = {
    "EDF": (".edf", ".bdf"),
    "BrainVision": (".vhdr", ".ahdr"),
    "XDF": (".xdf", ".xdfz", ".xdf.gz"),
    # mne reads the others.
    "FIF": (".fif", ".fif.gz"),
    "EEGLAB": (".set",),
    "Nexstim": (".nxe",),
    "Curry": (".cdt", ".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".dap", ".rs3"),
    "ANT or Neuroscan": (".cnt",),
    "GDF": (".gdf",),
    "Neuroelectrics": (".nedf",),
    "Persyst": (".lay",),
}
# For a data or marker file's ending, the endings of the file that is opened in its place.
_HEADERS_OF = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".dat": (".vhdr", ".dap", ".lay"),
    ".fdt": (".set",),
    ".evt": (".cnt",),
}
_SESSION_EEG = "eeg.vhdr"
_SESSION_AUX = ("auxiliary.vhdr", "aux.vhdr")  # in session formats 2 and 1


def open_for(config: Config, path: Path | str) -> Recording:
    """Open a file or a session folder, with all warnings on how it fits the config."""
    return open_recording(path, config.stream, config.aux_stream, montage_channels(config))


def open_recording(
    path: Path | str,
    stream: Stream | None = None,
    aux_stream: Stream | None = None,
    wanted: Sequence[str] = (),
) -> Recording:
    """Open a file or a session folder without loading its samples.

    `stream`, `aux_stream` and the `wanted` channel names choose among an XDF file's streams. The
    unit is judged on the `wanted` channels, and an EDF file is read at their rate.
    """
    path = Path(path)
    stream = (stream or Stream()).for_files()
    aux_stream = aux_stream.for_files() if aux_stream else None
    is_session = (path / _SESSION_EEG).is_file()
    path = path / _SESSION_EEG if is_session else _main_file(path)
    kind = _format_of(path)
    recording = _read(path, kind, stream, aux_stream, wanted)
    if not recording.samples:
        raise EegtrigdError(f"{path} holds no samples. Choose another recording.")
    if kind == "XDF":  # XDF holds the live stream, so the config was applied as for a live stream
        judge_unit([recording], wanted, may_correct=not stream.unit, count_scale=stream.scale)
    elif problem := beyond_limits(len(recording.labels), recording.rate_hz):
        raise ConfigError(f"{path} cannot be used: {problem}. Export it within that range.")
    else:
        _resolve_unit(recording, stream, wanted, is_session)
    recording.warnings += montage_warnings(wanted, recording.labels, recording.units)
    if is_session:
        _attach_session_aux(recording, path)
    return recording


def _main_file(path: Path) -> Path:
    """Return the file to open: the header, if `path` is a data or marker file beside one."""
    if not path.is_file():
        if path.is_dir():
            raise EegtrigdError(
                f"{path} is not a file, nor the folder of a session that recorded EEG. Name the "
                "recording itself."
            )
        raise EegtrigdError(f"The recording {path} does not exist. Check the path.")
    headers = (beside(path, path.stem + each) for each in _HEADERS_OF.get(path.suffix.lower(), ()))
    return next(filter(None, headers), path)


def _format_of(path: Path) -> str:
    for kind, endings in _FORMATS.items():
        if path.name.lower().endswith(endings):
            return kind
    endings_text = ", ".join(ending for endings in _FORMATS.values() for ending in endings)
    raise ConfigError(
        f"{path} is not a recording that can be read. Give a file that ends in {endings_text}."
    )


def _read(
    path: Path, kind: str, stream: Stream, aux_stream: Stream | None, wanted: Sequence[str]
) -> Recording:
    """Open a file with its format's reader. Any failure becomes an EegtrigdError."""
    recording: Recording
    try:
        if kind == "EDF":
            return open_edf(path.absolute(), stream, wanted)
        if kind == "XDF":
            from eegtrigd.recordings.xdf import open_xdf

            return open_xdf(path, stream, aux_stream, wanted)
        if kind == "BrainVision":
            recording = BrainVisionRecording(path.absolute())
        elif _is_of_ant(path):
            from eegtrigd.recordings.ant import AntRecording

            recording = AntRecording(path)
        else:
            from eegtrigd.recordings.mne_file import MneRecording  # mne is slow to import

            recording = MneRecording(path)
    except EegtrigdError:
        raise
    except Exception as error:  # the libraries raise every kind of error on a damaged file
        raise EegtrigdError(f"{path} cannot be read: {_cause_and_remedy(error, kind)}") from error
    recording.labels, warnings = rename_if_needed(recording.labels, stream, wanted)
    recording.warnings += warnings
    return recording


def _is_of_ant(path: Path) -> bool:
    """Tell ANT's format from Neuroscan's, with which it shares nothing but the ending."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".cnt" and file.read(4) in (b"RIFF", b"RF64")


def _cause_and_remedy(error: Exception, kind: str) -> str:
    if isinstance(error, PermissionError):
        return f"this user may not read {error.filename or 'it'}. Change its permissions."
    if isinstance(error, ImportError):
        return f"its reader needs a package that is not installed ({error}). Install it with pip."
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "there is no room to unpack it. Set TMPDIR to a folder on a larger disk."
    cause = error if isinstance(error, UnreadableError) else f"it is not a whole {kind} recording"
    return f"{cause}. Copy or export it again, with every file that belongs to it."


def _resolve_unit(
    recording: Recording, stream: Stream, wanted: Sequence[str], is_session: bool
) -> None:
    """Apply stream.unit if it fits, check the size of the values, and warn of any assumption."""
    recordings = [recording, recording.aux] if recording.aux else [recording]
    is_overridden = stream.unit is not None and override_unit(recordings, stream.unit, wanted)
    # A session has already applied stream.unit, while it recorded.
    if stream.unit and not (is_overridden or is_session):
        recording.warnings.append(
            f"stream.unit was not used: the file's values cannot be EEG in {stream.unit}, and can "
            "in the unit that it states."
        )
    warnings_before = len(recording.warnings)
    judge_unit(recordings, wanted, may_correct=not is_overridden)
    judged = columns_of(wanted, recording.labels) or range(len(recording.labels))
    is_resolved = stream.unit or len(recording.warnings) > warnings_before
    if not is_resolved and set(judged) <= set(recording.unstated):
        recording.warnings.append("The file states no unit: assuming uV. If not, set stream.unit.")


def _attach_session_aux(recording: Recording, header: Path) -> None:
    """Attach a session's auxiliary recording, if there is one and both have their stamps."""
    for path in filter(Path.is_file, map(header.with_name, _SESSION_AUX)):
        aux = _read(path, "BrainVision", Stream(), None, ())
        assert isinstance(recording, BrainVisionRecording) and isinstance(aux, BrainVisionRecording)
        if recording.times and aux.times:
            attach_aux(recording, recording.times, aux, aux.times)
