"""The service's files, as systemd's own tools read them. Nothing is installed on this machine."""

import os
import pwd
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from eegtrigd.cli.installation import install
from eegtrigd.config.loading import example_configs
from eegtrigd.errors import EegtrigdError
from eegtrigd.rig.installation import (
    CACHE_FOLDER,
    RESUME_UNIT,
    UNIT,
    compile_ahead,
    hidden_from_service,
    install_files,
    resume_unit_text,
    unit_text,
)


def run_tool(name, *arguments):
    if not shutil.which(name) and os.environ.get("CI") != "true":
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *arguments], capture_output=True, text=True, check=False)


def complaints_about(root, unit=UNIT):
    """Return systemd's messages about a unit. An unknown key or a bad value is only a warning."""
    instance = root / "etc/systemd/system" / unit.replace("@", "@mu")
    result = run_tool("systemd-analyze", "verify", "--man=no", instance)
    lines = [line for line in result.stderr.splitlines() if re.search("eegtrigd(-resume)?@", line)]
    return lines or ([result.stderr] if result.returncode else [])


def test_systemd_accepts_the_unit_and_would_notice_a_mistake(tmp_path):
    install(tmp_path)
    assert complaints_about(tmp_path) == []
    unit = tmp_path / "etc/systemd/system" / UNIT
    unit.write_text(unit.read_text().replace("WatchdogSec", "WatchdogSecs"))
    assert "WatchdogSecs" in complaints_about(tmp_path)[0]


def test_the_unit_runs_this_installation(tmp_path):
    install(tmp_path)
    unit = (tmp_path / "etc/systemd/system" / UNIT).read_text()
    program, *arguments = shlex.split(re.findall(r"(?m)^ExecStart=(.*)", unit)[0])
    assert arguments == ["run", "/etc/eegtrigd/%i.yaml"]
    assert (tmp_path / "usr/local/bin/eegtrigd").samefile(program)
    for text in (unit, resume_unit_text(Path(program))):
        (after_any_end,) = re.findall(r"(?m)^ExecStopPost=(.*)", text)
        assert shlex.split(after_any_end) == [program, "disarm", "--if-killed"]
    subprocess.run([program, "init", tmp_path / "mu.yaml"], check=True, capture_output=True)


def test_a_program_path_with_a_space_and_a_percent_sign(tmp_path):
    (program := tmp_path / "my 100%i venv").touch(0o755)
    list(install_files(tmp_path, program))
    assert complaints_about(tmp_path) == []
    program.unlink()
    assert "not executable" in complaints_about(tmp_path)[0]
    with pytest.raises(EegtrigdError, match="without quotes"):
        unit_text(Path('/opt/"x"/eegtrigd'))


def test_the_resume_unit_is_accepted_and_shares_local_changes(tmp_path):
    install(tmp_path)
    assert complaints_about(tmp_path, RESUME_UNIT) == []
    (overrides := tmp_path / f"etc/systemd/system/{UNIT}.d").mkdir()
    link = overrides.with_name(f"{RESUME_UNIT}.d")
    below_root = f"{tmp_path}{link.readlink()}"
    link.unlink()
    link.symlink_to(below_root)
    (overrides / "override.conf").write_text("[Service]\nMistake=1\n")
    assert "Mistake" in complaints_about(tmp_path, RESUME_UNIT)[0]


def test_only_the_resume_unit_resumes_and_it_finds_the_folders_config(tmp_path):
    assert "--resume" not in unit_text(Path("/x"))
    (program := tmp_path / "my program").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    program.chmod(0o755)
    (line,) = re.findall(r"(?m)^ExecStart=(.*)", resume_unit_text(program))
    meanings = {"%i": "left-mu-20250301-140000", "%%": "%", "$$": "$"}
    command = shlex.split(re.sub(r"%.|\$.", lambda found: meanings[found[0]], line))
    assert subprocess.check_output(command, text=True).splitlines() == [
        "run",
        "/etc/eegtrigd/left-mu.yaml",
        "--resume",
        "/var/lib/eegtrigd/left-mu-20250301-140000",
    ]


def test_the_unit_lets_serial_ports_and_udp_through():
    settings = re.findall(r"(?m)^(\w+)=(.*)", unit_text(Path("/x")))
    assert {("DeviceAllow", f"char-tty{kind} rw") for kind in ("S", "USB", "ACM")} <= set(settings)
    assert "AF_INET" in dict(settings)["RestrictAddressFamilies"].split()
    closing = {"PrivateNetwork", "PrivateDevices", "IPAddressDeny", "SocketBindDeny"}
    assert not closing & dict(settings).keys()


def test_it_compiles_as_the_services_user_into_the_units_cache(monkeypatch):
    assert f"NUMBA_CACHE_DIR={CACHE_FOLDER} " in unit_text(Path("/x"))
    user = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
    with tempfile.TemporaryDirectory() as name:  # no other user can enter tmp_path
        (cache := Path(name)).chmod(0o755)
        python = cache / "python"
        python.write_text('#!/bin/sh\necho "$(id -u) $NUMBA_CACHE_DIR $PYTHONPATH." >&2; exit 1')
        python.chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(python))
        monkeypatch.setenv("PYTHONPATH", "other code than the service runs")
        assert compile_ahead(user.pw_name, cache) == f"{user.pw_uid} {cache} ."
        python.write_text("#!/bin/sh\n")
        assert compile_ahead(user.pw_name, cache) is None


@pytest.mark.parametrize("text_for", [unit_text, resume_unit_text])
def test_the_unit_never_fires_or_starts_by_itself(text_for):
    lines = [line for line in text_for(Path("/x")).splitlines() if not line.startswith("#")]
    assert "Restart=no" in lines
    assert not [line for line in lines if "--arm" in line or "[Install]" in line]


def test_the_user_and_its_groups_can_be_made(tmp_path):
    install(tmp_path)
    result = run_tool("systemd-sysusers", f"--root={tmp_path}", "--dry-run")
    assert result.returncode == 0
    assert "Creating user 'eegtrigd'" in result.stderr
    assert "Creating group 'eegtrigd'" in result.stderr


def test_everything_is_installed_for_all_to_read(tmp_path):
    usual_umask = os.umask(0o077)
    try:
        install(tmp_path)
    finally:
        os.umask(usual_umask)
    examples = {path.stem for path in (tmp_path / "etc/eegtrigd/examples").iterdir()}
    assert examples == set(example_configs())
    assert list(tmp_path.glob("etc/udev/rules.d/*eegtrigd*.rules"))
    assert all(path.lstat().st_mode & 0o004 for path in tmp_path.rglob("*"))


def test_installing_again_renews_the_unit_and_keeps_every_config(tmp_path):
    install(tmp_path)
    unit = tmp_path / "etc/systemd/system" / UNIT
    configs = [tmp_path / "etc/eegtrigd/mu.yaml", tmp_path / "etc/eegtrigd/examples/session.yaml"]
    for path in (unit, *configs):
        path.write_text("edited")
    install(tmp_path)
    assert "ExecStart" in unit.read_text()
    assert [path.read_text() for path in configs] == ["edited", "edited"]


def test_a_root_that_cannot_be_written_is_one_message(tmp_path):
    (tmp_path / "etc").touch()
    with pytest.raises(EegtrigdError, match=r"Cannot write .*etc"):
        install(tmp_path)


def test_a_program_in_a_private_folder_is_noticed(tmp_path):
    (home := tmp_path / "home").mkdir(0o750)
    assert hidden_from_service(home / "eegtrigd") == home
