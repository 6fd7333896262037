"""What a shared dataset or report must not hold, and what it must say of lost packets."""

import re
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest

from eegtrigd import open_session
from eegtrigd.bids.exporting import export_sessions
from eegtrigd.report.writing import write_report
from tests.report.scripted import trough_and_peak, write_session

SECRETS = ["1a2b-3c4d5e6f-70", "192.168.7.20", "FT4XQ9", "anna", "lab-pc-3", "amp-0815"]
MESSAGES = [
    "The stimulator refused the code 1a2b-3c4d5e6f-70.",
    "Packets from 192.168.7.20:50000 stopped at 3.5 s.",
    "The box /dev/serial/by-id/usb-FTDI_FT4XQ9-if00 was lost.",
    "Recording to /home/anna/sessions/mu-1 failed: 12.5 uV/s and/or more.",
    "It found BrainAmp (type EEG, source_id amp-0815, 64 channels, 5000 Hz, on lab-pc-3).",
]


@pytest.fixture(scope="module")
def parent(tmp_path_factory):
    parent, (config, pulses) = tmp_path_factory.mktemp("shared"), trough_and_peak(4)
    rapid = {"kind": "magstim", "model": "rapid", "port": "unused", "unlock_code": SECRETS[0]}
    config |= {"stimulator": rapid, "intensity_pct_mso": 50, "participant": "p07"}
    config |= {"safety": {"max_intensity_pct_mso": 70}}
    incidents = [{"time_s": 1, "message": message} for message in MESSAGES]
    write_session(parent / "session", pulses, config, metadata={"incidents": incidents})
    data_uv = np.memmap(parent / "session/eeg.eeg", "<f4", "r+").reshape(-1, 6)
    data_uv[2333:2336] = np.nan
    data_uv.flush()
    list(export_sessions([parent / "session"], parent / "study"))
    return parent


def test_nothing_private_reaches_an_export_or_a_report(parent):
    page = write_report(parent / "session")
    exported = [path for path in parent.glob("study/**/*.*") if path.suffix != ".eeg"]
    for paths in (exported, [page, *parent.glob("session/report/*")]):
        text = re.sub(r"base64,[^\"]*", "", "".join(path.read_text("utf-8") for path in paths))
        assert [secret for secret in SECRETS if secret in text] == []
        assert "Recording to mu-1 failed: 12.5 uV/s and/or more." in text
    assert '"StimulatorModel": "rapid"' in next(parent.glob("study/**/*_eeg.json")).read_text()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_lost_packets_do_not_spread_through_a_filter(parent):
    path = mne_bids.BIDSPath("p07", task="tms", run="01", datatype="eeg", root=parent / "study")
    for raw in (mne_bids.read_raw_bids(path).load_data(), open_session(parent / "session").raw()):
        assert np.isnan(raw.filter(1, 40).get_data(0)).sum() == 3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_manuals_example_runs(parent, monkeypatch):
    monkeypatch.chdir(parent)
    page = (Path(__file__).parents[2] / "docs/export.md").read_text("utf-8")
    names = {}  # one of the four epochs has the lost packets, and is dropped
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert (
        isinstance(names["epochs"], mne.Epochs) and len(names["epochs"]["trough"].load_data()) == 3
    )
