"""Writes one signal in each format, as its specification has it."""

import struct
from dataclasses import dataclass, field

import mne
import numpy as np
from scipy.io import savemat

MICROVOLTS_IN = {"V": 1e6, "mV": 1e3, "uV": 1, "µV": 1, "nV": 1e-3}


@dataclass
class Signals:
    """The channels to write. A count is 0.01 uV, or 0.01 of a unit that is no voltage."""

    counts: dict[str, np.ndarray]  # whole seconds of each channel; only EDF takes mixed rates
    rate_hz: int
    units: dict[str, str] = field(default_factory=dict)  # uV if left out
    pauses_s: dict[int, float] = field(default_factory=dict)  # by the second that follows

    def unit(self, label):
        return self.units.get(label, "uV")

    def step(self, label):
        return 0.01 / MICROVOLTS_IN.get(self.unit(label), 1)

    def values(self):
        return np.column_stack([one * self.step(label) for label, one in self.counts.items()])

    def times_s(self):
        times_s = np.arange(len(next(iter(self.counts.values())))) / self.rate_hz
        return times_s + sum(lost_s * (times_s >= at) for at, lost_s in self.pauses_s.items())


def edf(path, signals, note=b"", comma=False):
    width = 3 if path.suffix.lower() == ".bdf" else 2
    kind = "BDF" if width == 3 else "EDF"
    starts_s, labels = signals.times_s()[:: signals.rate_hz], list(signals.counts)
    rows = [one.reshape(len(starts_s), -1) for one in signals.counts.values()]

    def cells(size, *values):
        return b"".join(str(value).encode("latin-1").ljust(size) for value in values)

    limits = [
        f"{30_000 * signals.step(one):g}".replace(".", "," if comma else ".") for one in labels
    ]
    count = len(labels) + 1
    data = (b"\xffBIOSEMI" if width == 3 else cells(8, 0)) + cells(80, "X X X X", "Startdate X")
    data += cells(8, "01.01.20", "10.00.00", 256 * (count + 1))
    data += cells(44, f"{kind}+{'D' if signals.pauses_s else 'C'}")
    data += cells(8, len(starts_s), "1,0" if comma else 1) + cells(4, count)
    data += cells(16, *labels, f"{kind} Annotations") + cells(80, *[""] * count)
    data += cells(8, *map(signals.unit, labels), "", *(f"-{one}" for one in limits), -1, *limits, 1)
    data += cells(8, *[-30_000] * count, *[30_000] * count) + cells(80, *[""] * count)
    data += cells(8, *(one.shape[1] for one in rows), 120 // width) + cells(32, *[""] * count)
    for second, start_s in enumerate(starts_s):
        words = np.concatenate([one[second] for one in rows]).astype("<i4")
        data += words.view(np.uint8).reshape(-1, 4)[:, :width].tobytes()
        data += (f"+{start_s:.4f}\x14\x14\0".encode() + (note if second == 0 else b"")).ljust(
            120, b"\0"
        )
    path.write_bytes(data)
    return path


def brainvision(path, signals, by_channel=False):
    channels = "".join(
        f"Ch{at}={label},,{signals.step(label):g},{signals.unit(label)}\n"
        for at, label in enumerate(signals.counts, start=1)
    )
    counts = np.column_stack(list(signals.counts.values())).astype("<i2")
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation={'VECTORIZED' if by_channel else 'MULTIPLEXED'}\n"
        f"NumberOfChannels={len(signals.counts)}\nSamplingInterval={1e6 / signals.rate_hz}\n"
        + (f"DataPoints={len(counts)}\n" if by_channel else "")
        + f"[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n{channels}",
        "utf-8",
    )
    path.with_suffix(".eeg").write_bytes(counts.tobytes("F" if by_channel else "C"))
    path.with_suffix(".vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        + "".join(
            f"Mk{at}=New Segment,,{second * signals.rate_hz + 1},1,0\n"
            for at, second in enumerate([0, *sorted(signals.pauses_s)], start=1)
        )
    )
    return path


def fif(path, signals):
    is_eeg = [signals.unit(label) in MICROVOLTS_IN for label in signals.counts]
    info = mne.create_info(
        list(signals.counts), signals.rate_hz, ["eeg" if x else "misc" for x in is_eeg]
    )
    values = np.array(list(signals.counts.values())) * np.where(is_eeg, 1e-8, 0.01)[:, None]
    raw = mne.io.RawArray(values, info, first_samp=1000, verbose="error")
    raw.set_annotations(mne.Annotations(list(signals.pauses_s), 0, "EDGE boundary"))
    raw.save(path, verbose="error")
    return path


def eeglab(path, signals):
    values = 0.01 * np.array(list(signals.counts.values()))
    path.with_suffix(".fdt").write_bytes(values.T.astype("<f4").tobytes())
    marks = [("boundary", second * signals.rate_hz + 0.5) for second in signals.pauses_s]
    fields = {"nbchan": len(values), "pnts": values.shape[1], "trials": 1, "srate": signals.rate_hz}
    fields |= {"xmin": 0, "data": f"{path.stem}.fdt"}
    fields["chanlocs"] = np.array([(label,) for label in signals.counts], [("labels", object)])
    fields["event"] = np.array(marks, [("type", object), ("latency", object)]) if marks else []
    savemat(path, {"EEG": fields})
    return path


def xdf_stream(name, values, stamps_s, units, rate_hz, kind="EEG"):
    """Return a stream's chunks. `units` are by label, and a list of values is text."""
    is_text = isinstance(values, list)
    channels = "".join(
        f"<channel><label>{label}</label><unit>{unit}</unit></channel>"
        for label, unit in units.items()
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(units)}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate>"
        f"<channel_format>{'string' if is_text else 'float32'}</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    samples = [
        struct.pack("<Bd", 8, stamp_s)
        + (bytes([1, len(row)]) + row.encode() if is_text else row.astype("<f4").tobytes())
        for stamp_s, row in zip(stamps_s, values, strict=True)
    ]
    blocks = [samples[first : first + 100] for first in range(0, len(samples), 100)]
    return [(2, header.encode()), *((3, bytes([1, len(x)]) + b"".join(x)) for x in blocks)]


def xdf_file(path, *streams):
    chunks = [struct.pack("<H", 1) + b"<info><version>1.0</version></info>"]
    for number, stream in enumerate(streams, start=1):
        chunks += [struct.pack("<HI", tag, number) + content for tag, content in stream]
    path.write_bytes(b"XDF:" + b"".join(struct.pack("<BI", 4, len(x)) + x for x in chunks))
    return path


def xdf(path, signals):
    units = {label: signals.unit(label) for label in signals.counts}
    stamps_s = 100 + signals.times_s()
    return xdf_file(path, xdf_stream("amp", signals.values(), stamps_s, units, signals.rate_hz))


WRITERS = {".edf": edf, ".bdf": edf, ".vhdr": brainvision, ".fif": fif, ".set": eeglab, ".xdf": xdf}


def write(path, signals):
    return WRITERS[path.suffix.lower()](path, signals)


def noise(labels=("C3", "Cz"), seconds=10, rate_hz=250, **keys):
    counts = np.random.default_rng(0).normal(0, 2000, (len(labels), seconds * rate_hz)).round()
    return Signals(dict(zip(labels, counts, strict=True)), rate_hz, **keys)
