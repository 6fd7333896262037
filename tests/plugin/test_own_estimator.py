"""The example of an estimator in another package, installed with pip."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import eegtrigd
from eegtrigd.bids.exporting import export_sessions
from eegtrigd.errors import ConfigError
from eegtrigd.report.writing import write_report

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/own-estimator"
RECORDING = ROOT / "tests/report/fixtures/report-v1/eeg.vhdr"
CONFIG = "montage: {center: C3}\nband_hz: [8, 13]\ntarget_phase_deg: 180\nrefractory_s: 1.5\n"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Install the example, and return its folder, which only child processes see."""
    scratch = tmp_path_factory.getbasetemp() / "plugin"
    source = shutil.copytree(EXAMPLE, scratch / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *offline]
    subprocess.run([*pip, "--target", scratch / "site", source], check=True)
    return scratch / "site"


def python(site, *arguments):
    paths = filter(None, [str(site), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=site, capture_output=True, text=True)


def config_with(folder, estimator):
    path = folder / "config.yaml"
    path.write_text(f"{CONFIG}estimator: {estimator}\n")
    return path


@pytest.fixture(scope="module")
def replayed(installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    config = config_with(folder, "{Name: Example, width_share: 0.7}")
    done = python(installed, "-m", "eegtrigd", "replay", config, RECORDING, "--out", folder / "out")
    assert done.returncode == 0, done.stderr
    return folder / "out"


def test_the_example_is_short():
    files = [EXAMPLE / "own_estimator.py", EXAMPLE / "pyproject.toml"]
    assert sum(len(path.read_text().splitlines()) for path in files) < 60


def test_it_is_replayed_and_recorded_with_its_options_and_version(replayed):
    stored = json.loads((replayed / "session.json").read_text())
    assert stored["config"]["estimator"] == {"name": "example", "width_share": 0.7}
    assert stored["software"]["own-estimator"] == "1.0"
    errors_deg = eegtrigd.open_session(replayed).trials.true_error_deg.dropna()
    assert len(errors_deg) > 8 and errors_deg.abs().median() < 30


def test_its_session_opens_reports_and_exports_without_it(replayed, tmp_path):
    with pytest.raises(ConfigError, match="if it is a plug-in, install"):
        eegtrigd.load_config(replayed / "config.yaml")
    page = write_report(replayed).read_text()
    assert "the example estimator (width_share 0.7)" in page and "own-estimator 1.0" in page
    assert "Wrote" in next(export_sessions([replayed], tmp_path, participant="p1"))


def test_it_passes_the_contract_tests(installed):
    tests = ["--pyargs", "eegtrigd.plugin.contract", "-k", "example", "-p", "no:cacheprovider"]
    done = python(installed, "-m", "pytest", *tests)
    assert done.returncode == 0, done.stdout  # it is 5 if no test was selected


@pytest.mark.parametrize(
    ("estimator", "complaint"),
    [
        ("{name: example, width_share: 7}", "line 5: estimator.width_share: must be at most 2"),
        ("{name: example, widht_share: 1}", "Did you mean width_share?"),
    ],
)
def test_its_options_are_checked_like_any_key(installed, tmp_path, estimator, complaint):
    done = python(installed, "-m", "eegtrigd", "check", config_with(tmp_path, estimator))
    assert done.returncode == 2 and complaint in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("code", "complaint"),
    [("import absent", "cannot be loaded from own_estimator:METHOD"), ("METHOD = 3", "must be an")],
)
def test_a_broken_plugin_is_named(installed, tmp_path, code, complaint):
    site = shutil.copytree(installed, tmp_path / "site", ignore=shutil.ignore_patterns("*.pyc"))
    (site / "own_estimator.py").write_text(code)
    done = python(site, "-m", "eegtrigd", "check", config_with(tmp_path, "example"))
    assert done.returncode == 2 and complaint in done.stdout + done.stderr
