"""The drivers with their threads, over real ptys."""

import contextlib
import ctypes
import fcntl
import os
import threading
import time
import uuid

import pytest

from eegtrigd import serial_ports
from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Simulation, Stimulation, StreamDelivery
from eegtrigd.simulator.stimulators.wiring import PtyCable, new_device
from eegtrigd.stimulators import serial_line
from eegtrigd.stimulators.registry import (
    check_stimulator_present,
    disable_stimulator,
    open_stimulator,
)

NO_BOX = {"kind": "none"}


def config_for(box=NO_BOX, **stimulator):
    return parse_config(
        {
            "stream": {"name": "none"},
            "montage": "c3-hjorth",
            "band_hz": [8, 13],
            "target_phase_deg": 0,
            "refractory_s": 2,
            "box": box,
            "stimulator": stimulator,
            "intensity_pct_mso": 60,
            "safety": {"max_intensity_pct_mso": 70},
        }
    )


def until(done):
    deadline_s = time.monotonic() + 20
    while not done():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


def make_ready(stimulator):
    stimulator.want(60)
    until(lambda: stimulator.poll() or stimulator.reading().ready_until_s > time.monotonic())


@contextlib.contextmanager
def served(kind):
    device, done = new_device(Stimulation(kind, reply_ms=5)), threading.Event()
    cable = PtyCable(device)

    def serve():
        while not done.wait(0.002):
            cable.serve(time.monotonic())

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield device, config_for(kind=kind, port=cable.port, settle_s=0)
    finally:
        done.set()
        thread.join()
        cable.close()


@pytest.mark.parametrize("kind", ["magventure", "magstim"])
def test_it_has_the_port_alone_and_closing_disables_and_frees_it(kind):
    threads = threading.active_count()
    with served(kind) as (device, config):
        with open_stimulator(config, lambda: True, pytest.fail) as stimulator:
            with pytest.raises(EegtrigdError, match="in use"):
                open_stimulator(config, lambda: True, pytest.fail)
            stimulator.want(60)
            until(lambda: device.enabled)
        assert device.panel() == (False, 60, ())
        stimulator.close()
        until(lambda: not getattr(device, "remote", False))
        open_stimulator(config, lambda: True, pytest.fail).close()
    assert threading.active_count() == threads


def test_a_refused_device_is_left_disabled_and_its_port_free():
    with served("magventure") as (device, config):
        device.faults, device.enabled = {"paired"}, True
        for _ in range(2):
            with pytest.raises(EegtrigdError, match="twin"):
                open_stimulator(config, lambda: True, pytest.fail)
        assert not device.enabled


def test_one_that_is_unfit_can_be_disabled_and_one_that_is_silent_cannot():
    with served("magventure") as (device, config):
        device.faults, device.enabled = {"sequence"}, True
        disable_stimulator(config.stimulator)
        assert not device.enabled
        device.faults, device.enabled = {"silence"}, True
        with pytest.raises(EegtrigdError, match="no answer"):
            disable_stimulator(config.stimulator)


def test_its_port_is_barred_to_programs_that_ignore_the_lock(monkeypatch):
    monkeypatch.setattr(serial_ports, "_PTY_MAJORS", ())
    get_exclusive = 0x80045440  # TIOCGEXCL. Root could open the port all the same
    with (
        served("magventure") as (_, config),
        open_stimulator(config, bool, pytest.fail) as stimulator,
    ):
        assert any(fcntl.ioctl(stimulator._port._descriptor, get_exclusive, bytes(4)))


def test_unplugging_raises_the_alarm():
    alarm = threading.Event()
    with (
        served("magventure") as (device, config),
        open_stimulator(config, lambda: True, alarm.set) as stimulator,
    ):
        make_ready(stimulator)
        device.faults = {"unplug"}
        assert alarm.wait(20)
        with pytest.raises(EegtrigdError, match="unplugged"):
            stimulator.poll()
        assert stimulator.may_stay_enabled


def test_a_magstim_stays_armed_while_the_gil_is_held_but_not_for_ever(monkeypatch):
    monkeypatch.setattr(serial_line, "MAX_PYTHON_STALL_S", 2)
    hold_gil_us = ctypes.PyDLL(None).usleep
    simulation = Simulation(250, cap_labels(5), stimulation=Stimulation("magstim"))
    with SimulatorProcess(simulation, StreamDelivery(uuid.uuid4().hex, chunk_ms=20)) as rig:
        config = config_for(kind="magstim", port=rig.stimulator_port)
        with open_stimulator(config, lambda: True, pytest.fail) as stimulator:
            make_ready(stimulator)
            hold_gil_us(1_800_000)
            assert stimulator.reading().ready_until_s < time.monotonic()
            assert rig.panel() == (True, 60, ())
            make_ready(stimulator)
            hold_gil_us(3_300_000)
            assert not rig.panel().enabled
            make_ready(stimulator)


def test_checking_never_opens_the_port(monkeypatch):
    with served("magstim") as (_, config):
        monkeypatch.setattr(os, "open", lambda *_: pytest.fail("opened"))
        check_stimulator_present(config)
        check_stimulator_present(config_for(kind="manual"))
        with pytest.raises(EegtrigdError, match=r"correct stimulator\.port"):
            check_stimulator_present(config_for(kind="magstim", port=__file__))


def test_another_name_for_the_boxs_port_is_refused(tmp_path):
    with served("magstim") as (_, config):
        (tmp_path / "box").symlink_to(config.stimulator.port)
        box = {"kind": "serial", "port": str(tmp_path / "box")}
        with pytest.raises(ConfigError, match="trigger box"):
            open_stimulator(config_for(box, **config.stimulator.model_dump()), bool, pytest.fail)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"kind": "magstim"}, "needs a port"),
        ({"kind": "manual", "port": "x"}, "does not take port"),
        ({"kind": "magventure", "port": "x", "model": 200}, "does not take model"),
        ({"kind": "magstim", "port": "x", "unlock_code": "1234-12345678-12"}, "only model rapid"),
        ({"kind": "magstim", "port": "x", "model": "Rapid", "unlock_code": "12"}, "xxxx-"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, words):
    with pytest.raises(ConfigError, match=words):
        config_for(**settings)
