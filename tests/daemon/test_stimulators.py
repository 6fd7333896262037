"""The real daemon with a simulated stimulator: every way out of `armed` disables it."""

import contextlib
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.screen.relay import Relay
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.wiring import PtyCable, new_device
from tests.boxes.support import wait_for
from tests.daemon.live_rig import Line, Tone, live_config, shell
from tests.daemon.test_session import assert_replay_repeats

INTENSITY_PCT = 45


class Lab:
    """A real daemon, with a tone, a pty for the box and a simulated stimulator."""

    def __init__(self, kind, folder, **keys):
        self._kind, self._folder, self._keys = kind, folder, keys
        self.device = new_device(Stimulation(kind, "rapid", intensity_pct=48, reply_ms=10))
        self.stimuli_pct = []  # one for each trigger; 0 if it gave no pulse
        self._lock, self._done = threading.Lock(), threading.Event()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.tone = stack.enter_context(Tone())
            self._line = stack.enter_context(Line(self._folder / "box"))
            self._cable = stack.enter_context(contextlib.closing(PtyCable(self.device)))
            thread = threading.Thread(target=self._serve)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._done.set)
            (link := self._folder / "stimulator").symlink_to(self._cable.port)
            stimulator = {
                "magventure": {"port": str(link)},
                "magstim": {"port": self._cable.port, "model": "rapid"},
                "manual": {},
            }[self._kind]
            config = live_config(
                self.tone.name,
                self._line,
                stimulator=stimulator | {"kind": self._kind, "settle_s": 0.1},
                intensity_pct_mso=INTENSITY_PCT,
                safety={"min_interval_s": 0.2, "max_intensity_pct_mso": 50},
                **self._keys,
            )
            self.daemon = stack.enter_context(ChildDaemon(config, self._folder))
            self.daemon.wait_for_state("disarmed")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _serve(self):
        while not self._done.wait(0.004):
            with self._lock:
                while len(self.stimuli_pct) < self._line.pulses():
                    self.stimuli_pct.append(self.device.trigger(time.monotonic()))
                self._cable.serve(time.monotonic())

    def inject(self, fault):
        with self._lock:
            self.device.inject(fault, time.monotonic())

    def await_pulse(self):
        before = len(self.stimuli_pct)
        wait_for(lambda: len(self.stimuli_pct) > before)

    def arm(self):
        assert not self.device.enabled
        self.daemon.client.arm()
        self.await_pulse()
        assert self.device.enabled

    def await_disabled(self, *states):
        self.daemon.wait_for_state(*states, timeout_s=20)
        wait_for(lambda: not self.device.enabled)

    def end(self, signal_number):
        self.daemon.process.send_signal(signal_number)
        self.daemon.process.wait(20)
        wait_for(lambda: not self.device.enabled)
        assert set(self.stimuli_pct) == {INTENSITY_PCT} and not self.device.misuse


@pytest.mark.parametrize("kind", ["magventure", "magstim"])
def test_disarming_a_fault_of_either_side_and_a_signal_disable_it(kind, tmp_path):
    # Each fault is caused just after a pulse, so that no trigger falls before it is noticed.
    with Lab(kind, tmp_path, refractory_s=1) as lab:
        lab.arm()
        lab.daemon.client.disarm()
        lab.await_disabled("disarmed")

        lab.arm()
        time.sleep(0.3)  # any sooner, and that pulse's intensity would be in doubt
        lab.inject("dial")
        lab.await_disabled("fault")
        assert "65 %" in lab.daemon.client.status()["reason"]

        lab.arm()
        lab.tone.silent = True
        lab.await_disabled("fault")
        lab.tone.silent = False
        lab.await_disabled("disarmed")

        lab.arm()
        lab.end(signal.SIGTERM)
    if kind == "magstim":
        assert not lab.device.remote
    rows = open_folder(lab.daemon.out).pulses()
    assert [row.intensity_pct_mso for row in rows] == lab.stimuli_pct


def test_the_end_of_a_block_and_of_the_session_disable_it(tmp_path):
    blocks = [{"name": name, "conditions": [{"name": "a", "trials": 2}]} for name in "xy"]
    with Lab("magventure", tmp_path, blocks=blocks) as lab:
        for state in ("disarmed", "finished"):
            lab.arm()
            lab.await_disabled(state)
        lab.end(signal.SIGTERM)
    rows = open_folder(lab.daemon.out).pulses()
    assert [(row.delivered, row.didt_a_per_us) for row in rows] == [(1, 68)] * 4


def test_a_stray_pulse_is_an_incident_and_the_cap_only_falls_and_ctrl_c_disables_it(tmp_path):
    with Lab("magventure", tmp_path, refractory_s=1) as lab:
        lab.arm()
        lab.inject("stray")
        client = lab.daemon.client
        wait_for(lambda: "did not trigger" in str(client.status()["warnings"]))
        client.set("safety.max_intensity_pct_mso", 46)
        for key, value in [("safety.max_intensity_pct_mso", 47), ("intensity_pct_mso", 47)]:
            with pytest.raises(EegtrigdError, match="max_intensity_pct_mso"):
                client.set(key, value)
        lab.await_pulse()
        lab.end(signal.SIGINT)
    incidents = open_folder(lab.daemon.out).metadata.incidents
    assert len(open_folder(lab.daemon.out).metadata.stray_pulses) == 1
    assert_replay_repeats(lab.daemon.out)
    assert sum("fired at 45 % without a trigger" in each.message for each in incidents) == 1


def test_a_manual_one_is_triggered_only_at_a_confirmed_intensity(tmp_path):
    with Lab("manual", tmp_path) as lab:
        client = lab.daemon.client
        client.arm()
        for intensity_pct in (INTENSITY_PCT, 40):
            client.set("intensity_pct_mso", intensity_pct)
            wait_for(lambda pct=intensity_pct: f"Dial {pct} %" in client.status()["reason"])
            with pytest.raises(EegtrigdError, match="not the intensity wanted"):
                client.confirm(41)
            pulses = client.status()["pulses"]
            time.sleep(1)
            assert client.status()["pulses"] == pulses
            lab.device.intensity_pct = intensity_pct
            client.confirm(intensity_pct)
            lab.await_pulse()
    rows = open_folder(lab.daemon.out).pulses()
    assert [row.intensity_pct_mso for row in rows] == lab.stimuli_pct
    assert set(lab.stimuli_pct) == {INTENSITY_PCT, 40}


def test_a_magstim_disarms_in_a_stall_and_after_a_kill_and_only_the_stall_passes(tmp_path):
    with Lab("magstim", tmp_path) as lab:
        lab.arm()
        lab.daemon.process.send_signal(signal.SIGSTOP)
        try:
            wait_for(lambda: not lab.device.enabled)
        finally:
            lab.daemon.process.send_signal(signal.SIGCONT)
        lab.await_pulse()
        lab.end(signal.SIGKILL)


@pytest.mark.parametrize("command", [["disarm"], ["disarm", "--if-killed"]], ids=" ".join)
def test_a_magpro_that_a_kill_left_enabled_is_reported_and_disabled(tmp_path, command):
    with Lab("magventure", tmp_path) as lab:
        socket = lab.daemon.socket_path
        lab.arm()
        assert shell("disarm", "--if-killed", socket=socket).returncode == 0
        assert lab.daemon.client.status()["state"] == "armed"
        lab.daemon.process.kill()
        lab.daemon.process.wait()
        assert "may still be enabled" in shell("status", socket=socket).stderr
        assert lab.device.enabled
        done = shell(*command, socket=socket)
        assert "It is disabled now" in done.stdout + done.stderr and not lab.device.enabled
        assert "stimulator" not in shell("status", socket=socket).stderr


def test_a_magpro_that_is_lost_is_reported_by_every_command_until_it_is_disabled(tmp_path):
    with Lab("magventure", tmp_path) as lab:
        lab.arm()
        lab.inject("silence")
        lab.daemon.wait_for_state("fault")
        for command in (["disarm"], ["note", "x"], ["cue"], ["set", "intensity_pct_mso", 30]):
            done = shell(*command, socket=lab.daemon.socket_path)
            assert "may still be enabled" in done.stderr
        assert "was 45 %, and is now 30 %" in done.stdout and lab.device.enabled
        lab.inject("clear")
        wait_for(lambda: not lab.daemon.client.status()["stimulator_may_be_enabled"])
        assert not lab.device.enabled and lab.daemon.client.status()["state"] == "fault"
        assert "kept the value" in lab.daemon.client.reload()["dose_change"]
        assert "dose: 30 %" in shell("arm", socket=lab.daemon.socket_path).stderr
        lab.await_pulse()
        assert lab.stimuli_pct[-1] == 30


@pytest.mark.parametrize("is_resumed", [True, False])
def test_ports_that_have_swapped_their_names_get_no_byte(tmp_path, is_resumed):
    with Lab("magventure", tmp_path) as lab:
        lab.arm()
        lab.daemon.process.kill()
        lab.daemon.process.wait()
        links = [tmp_path / "box", tmp_path / "stimulator"]
        for link, device in zip(links, [link.readlink() for link in links[::-1]], strict=True):
            link.unlink()
            link.symlink_to(device)
        time.sleep(0.1)
        triggers, flags = len(lab.stimuli_pct), ["--resume", lab.daemon.out] * is_resumed
        arguments = [lab.daemon.config_path, "--out", tmp_path / "again", *flags]
        done = shell("run", *arguments, socket=lab.daemon.socket_path)
        assert done.returncode == 1 and "leads to the device that was the" in done.stderr
        assert len(lab.stimuli_pct) == triggers and not lab.device.enabled
    assert not (tmp_path / "again").exists() and not lab.device.misuse


@pytest.mark.long
def test_the_demo_runs_a_study_day_and_finds_the_threshold_and_the_delay(tmp_path):
    done = shell("demo", "--study", "--out", tmp_path / "demo")
    assert done.returncode == 0, done.stderr
    found = dict(re.findall(r"(delay|threshold) +([\d.]+)", done.stdout))
    assert float(found["delay"]) == pytest.approx(7, abs=1.5)
    assert float(found["threshold"]) == pytest.approx(48, abs=6)
    session = open_folder(tmp_path / "demo")
    assert len(session.metadata.blocks[-2].responses) == 24  # pulses that were repeated come on top
    assert [row.block for row in session.pulses()].count("main") == 20


SEARCH = [{"name": "search", "hotspot": {"start_pct_mso": 40}, "on_cue": True}]


def test_a_search_keeps_its_last_pulse_by_hand_and_takes_no_stale_or_doubled_command(tmp_path):
    with Lab("magventure", tmp_path, blocks=SEARCH) as lab:
        client, relay = lab.daemon.client, Relay(lab.daemon.socket_path)
        client.arm()

        # Two pages answer the same question at once.
        frame = relay.frame(0, with_results=False, with_channels=False)
        rise = {"command": "adjust", "by_pct": 4, "plan": frame["plan"], "seen": frame["seen"]}
        with ThreadPoolExecutor() as pages:
            answers = [pages.submit(relay.command, rise) for _ in range(2)]
        assert any(answer.exception() for answer in answers)
        assert max(client.status()["doses"].values()) <= 44

        # A cue that waited for a stalled daemon counts from when it was sent.
        wait_for(lambda: client.status()["hold"] == "no_trial")
        lab.daemon.process.send_signal(signal.SIGSTOP)
        (late := threading.Thread(target=client.cue, args=(None, 3))).start()
        time.sleep(3.2)
        lab.daemon.process.send_signal(signal.SIGCONT)
        late.join()
        assert client.wait_for_pulse(3, after=0) is None

        client.arm()
        wait_for(lambda: lab.device.enabled)
        lab.inject("stray")
        client.stop()
        lab.daemon.process.wait(20)
    assert [row.trial_type for row in open_folder(lab.daemon.out).pulses()] == ["by_hand"]
