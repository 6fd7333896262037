import pytest
import yaml

from eegtrigd.errors import ConfigError
from eegtrigd.simulator.config_file import write_or_rewire

ADDED = "# my day\nblocks:\n  - {name: rest, rest_s: 180}  # eyes open\n"


def config(port, **keys):
    return {"band_hz": [8, 13], "box": {"kind": "serial", "port": port}} | keys


def test_a_file_that_nobody_edited_is_replaced(tmp_path):
    write_or_rewire(tmp_path / "sim.yaml", config("a", delay_ms=5))
    assert not write_or_rewire(tmp_path / "sim.yaml", config("b"))
    assert yaml.safe_load((tmp_path / "sim.yaml").read_text()) == config("b")


@pytest.mark.parametrize(
    "box",
    [
        "box: {kind: serial, port: a, pulse_ms: 2}\n",
        "box:\n  kind: serial\n  port: a\n  pulse_ms: 2\n",
    ],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_an_edited_file_only_gets_the_new_devices(tmp_path, box, line_end):
    path = tmp_path / "sim.yaml"
    write_or_rewire(path, config("a"))
    header = path.read_text().splitlines(keepends=True)[0]
    path.write_text(f"{header}band_hz: [9, 12]\n{box}{ADDED}", newline=line_end)
    for port in "bc":
        assert write_or_rewire(path, config(port, stream={"name": "sim"}))
    keys = yaml.safe_load(path.read_text())
    assert (
        keys["box"] == {"kind": "serial", "port": "c", "pulse_ms": 2} and ADDED in path.read_text()
    )
    assert keys["band_hz"] == [9, 12] and keys["stream"] == {"name": "sim"}


@pytest.mark.parametrize("device", ["box", "stimulator"])
def test_a_file_that_has_become_a_real_rigs_is_left_alone(tmp_path, device):
    path = tmp_path / "sim.yaml"
    write_or_rewire(path, config("a"))
    text = f"{path.read_text().splitlines()[0]}\n{device}: {{port: /dev/ttyUSB0}}\n"
    path.write_text(text)
    with pytest.raises(ConfigError, match="names a real device, /dev/ttyUSB0"):
        write_or_rewire(path, config("b"))
    assert path.read_text() == text


def test_the_settings_of_another_kind_of_device_stay_as_a_comment(tmp_path):
    path = tmp_path / "sim.yaml"
    write_or_rewire(path, config("/dev/pts/3"))
    path.write_text(path.read_text() + "stimulator:\n  kind: magstim\n  recharge_s: 4\n")
    write_or_rewire(path, config("b", stimulator={"kind": "magventure"}))
    assert yaml.safe_load(path.read_text())["stimulator"] == {"kind": "magventure"}
    assert "#   recharge_s: 4\n" in path.read_text()
