"""The page in a real browser, on the real daemon with a simulated person."""

import contextlib
import http.client
import json
import re
import signal
import time
import uuid
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from eegtrigd.benchmarks.screen import browser_program, chromium, open_page, screen_process
from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.findings import Findings
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation, StreamDelivery
from tests.boxes.support import require, wait_for
from tests.daemon.test_session import assert_replay_repeats

MARKUP = "<img src=x onerror=alert(1)>"
CONFIG = {
    "montage": "c3-hjorth",
    "band_hz": [8, 12],
    "refractory_s": 0.5,
    "safety": {"min_interval_s": 0.4, "max_intensity_pct_mso": 80},
    "stimulator": {"kind": "manual", "settle_s": 0},
    "emg": {"channels": ["APB", "FDI"]},
    "blocks": [
        {"name": "search", "hotspot": {"start_pct_mso": 60}, "on_cue": True},
        {"name": "rmt", "threshold": {}},
        {
            "name": MARKUP,
            "intensity_pct_mso": 55,
            "not_before": {"block": "rmt", "after_s": 130},
            "external_gates": [MARKUP],
            "conditions": [{"name": MARKUP, "trials": 2, "target_phase_deg": 180}],
        },
    ],
}
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """One session for all tests. It stays in its search until the last two."""
    muscles = (SimulatedMuscle("APB"), SimulatedMuscle("FDI", mep_uv=300, latency_ms=30))
    simulation = Simulation(electrodes=cap_labels(8), muscles=muscles)
    with contextlib.ExitStack() as stack:
        require("chromium fonts-dejavu-core", browser_program())
        browser = stack.enter_context(chromium())
        rig = stack.enter_context(
            SimulatorProcess(simulation, StreamDelivery(uuid.uuid4().hex, 10))
        )
        wiring = {"stream": rig.stream, "box": {"kind": "serial", "port": rig.port}}
        daemon = stack.enter_context(ChildDaemon(CONFIG | wiring, tmp_path_factory.mktemp("day")))
        _, address = stack.enter_context(screen_process(daemon.socket_path))
        daemon.wait_for_state("disarmed")
        page = stack.enter_context(open_page(browser, address))
        errors = []
        page.on("pageerror", errors.append)
        yield SimpleNamespace(page=page, rig=rig, daemon=daemon, address=address, errors=errors)


@pytest.fixture
def page(day):
    if day.daemon.client.status()["state"] == "armed":
        day.daemon.client.disarm()
    shows(day.page, "disarmed")
    yield day.page
    assert day.errors == []


def shows(page, state):
    expect(page.get_by_role("status").first).to_have_text(state)


def arm(page):
    page.get_by_role("button", name=re.compile(r"^Arm\b")).click()
    shows(page, "armed")


def confirm_dial(page, day):
    """Dial what the page asks for, and press the pedal."""
    expect(page.locator("#dose-label")).to_have_text("Dial")
    day.rig.dial(int(page.inner_text("#dose-value").split()[0]))
    time.sleep(0.6)
    page.keyboard.press("PageDown")
    expect(page.locator("#reply")).to_contain_text("Confirmed")
    time.sleep(0.9)


def posted(page):
    """Return a list that collects the commands that the page posts from now on."""
    commands = []
    page.on(
        "request",
        lambda it: it.method == "POST" and commands.append(it.post_data_json.get("command")),
    )
    return commands


def post(address, request, **headers):
    parts = urlsplit(address)
    with contextlib.closing(
        http.client.HTTPConnection("127.0.0.1", parts.port, timeout=20)
    ) as link:
        link.request("POST", f"{parts.path}command", json.dumps(request), headers)
        response = link.getresponse()
        return response.status, response.read().decode()


def arm_request(page):
    """Return the request with which the page arms, without letting it through."""
    page.route("**/command", lambda route: route.abort(), times=1)
    with page.expect_request("**/command") as sent:
        page.click("#arm")
    return sent.value.post_data_json


def made_now(request):
    """Return the request as if the frame that it repeats had only just been drawn."""
    return request | {"seen": request["seen"] | {"at_s": time.monotonic()}}


def test_no_key_arms(page, day):
    expect(page.locator("#arm")).to_have_text("Arm search: a search for the hot spot, at 60 %")
    commands = posted(page)
    for key in ("Enter", "PageDown", "a", "NumpadEnter"):
        page.focus("#arm")
        page.keyboard.press(key)
    page.keyboard.press("n")
    expect(page.locator("#reply")).to_contain_text("hotspot block")
    assert commands == ["spot"] and day.daemon.client.status()["state"] == "disarmed"


@pytest.mark.parametrize("key", ["Escape", "Space"])
@pytest.mark.parametrize("focus", ["#arm", "#note"])
def test_escape_and_space_disarm_wherever_the_focus_is(page, key, focus):
    arm(page)
    page.focus(focus)
    page.keyboard.press(key)
    shows(page, "disarmed")


def test_a_note_can_have_spaces(page, day):
    arm(page)
    page.locator("#note").clear()
    page.keyboard.type("coil is fine")
    page.keyboard.press("Enter")
    expect(page.locator("#reply")).to_have_text("Noted.")
    assert day.daemon.client.status()["state"] == "armed"
    wait_for(lambda: "coil is fine" in (day.daemon.out / "session.json").read_text())


def test_a_pedal_that_is_held_or_bounces_counts_once(page, day):
    arm(page)
    confirm_dial(page, day)
    commands = posted(page)
    for _ in range(4):
        page.keyboard.down("PageDown")
        page.wait_for_timeout(250)
    expect(page.locator(".muscle .size").first).to_contain_text("µV")
    page.evaluate("""["keyup", "keydown", "keyup"].forEach((type) =>
        dispatchEvent(new KeyboardEvent(type, { key: "PageDown", code: "PageDown" })))""")
    page.wait_for_timeout(300)
    page.keyboard.up("PageDown")
    assert commands == ["cue"] and len(day.rig.pulses()) == 1
    page.wait_for_timeout(300)
    page.route("**/command", lambda route: route.abort())
    page.evaluate("""async () => {
        for (const type of ["keydown", "keyup", "pause", "keydown", "keyup"]) {
            if (type === "pause") await new Promise((done) => setTimeout(done, 250));
            else dispatchEvent(new KeyboardEvent(type, { key: "PageDown", code: "PageDown" }));
        }}""")
    page.wait_for_timeout(200)
    page.unroute("**/command")
    assert commands == ["cue", "cue"]  # a double press is one more


def test_a_pulse_by_hand_is_shown_for_each_muscle_and_its_spot(page, day):
    arm(page)
    confirm_dial(page, day)
    page.keyboard.press("n")
    expect(page.locator("tr.current")).to_contain_text("–")  # noqa: RUF001
    before = day.daemon.client.status()["trials"]
    day.rig.inject("stray")
    first, second = day.daemon.client.sweeps(20, before)["muscles"]
    assert first["mep_uv"] == pytest.approx(day.rig.pulses()[-1].mep_uv, rel=0.1)
    assert (first["latency_ms"], second["latency_ms"]) == pytest.approx((23, 31), abs=2)
    assert first["mean_count"] == 1 and first["mean_uv"] == first["sweep_uv"]
    sizes = [f"{int(muscle['mep_uv'] + 0.5)} µV" for muscle in (first, second)]
    expect(page.locator(".muscle .size")).to_have_text(sizes)
    expect(page.locator(".muscle .name")).to_have_text(["APB", "FDI"])
    expect(page.locator("tr.current")).to_contain_text(re.compile(r"60 %1\d+ µV"))
    mean_uv = int(page.inner_text("tr.current td:last-child").split()[0])
    assert mean_uv == pytest.approx(first["mep_uv"], abs=1)


def test_raising_the_dose_asks_first_and_lowering_does_not(page, day):
    page.keyboard.press("ArrowDown")
    expect(page.locator("#dose-value")).to_have_text("59 %")
    for key in ("ArrowUp", "ArrowUp", "ArrowUp", "ArrowDown"):
        page.keyboard.press(key)
    expect(page.locator("#question")).to_contain_text("from 59 % to 61 %?")
    day.daemon.client.adjust(-1)  # the question is now of another dose
    expect(page.locator("#question")).to_be_hidden()
    expect(page.locator("#dose-value")).to_have_text("58 %")
    for key in ("ArrowUp", "ArrowUp", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#reply")).to_contain_text("was 58 %, and is now 60 %")


def test_the_view_of_all_channels_names_each(page):
    page.keyboard.press("c")
    expect(page.locator("#channels span")).to_have_count(10)
    expect(page.locator("#channels .in-montage")).to_have_count(5)
    page.keyboard.press("c")


def test_a_command_from_before_a_disarm_or_for_another_dose_is_refused(page, day):
    request = arm_request(page)
    day.daemon.client.adjust(1)
    for command in ("arm", "cue", "skip"):
        assert "has just changed" in post(day.address, made_now(request) | {"command": command})[1]
    day.daemon.client.adjust(-1)
    with page.expect_response("**/disarm"):
        page.keyboard.press("Escape")
    assert "disarmed in the meantime" in post(day.address, made_now(request))[1]
    page.wait_for_timeout(500)
    request = arm_request(page)
    time.sleep(1.3)
    assert "too old" in post(day.address, request)[1]
    assert day.daemon.client.status()["state"] == "disarmed"


def test_only_its_own_page_gets_in(page, day):
    page.wait_for_timeout(500)  # the page has to learn of the last test's changes
    request, root = arm_request(page), day.address.rsplit("/", 2)[0]
    assert post(f"{root}/", request)[0] == post(f"{root}/{'x' * 32}/", request)[0] == 403
    for header, value in (("Host", "example.invalid"), ("Origin", "http://127.0.0.1:1")):
        assert post(day.address, request, **{header: value})[0] == 403
    assert day.daemon.client.status()["state"] == "disarmed"
    tunnel = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    assert post(day.address, made_now(request), **tunnel)[0] == 200


def test_the_other_blocks_fit_the_window_and_their_names_stay_text(page, day):
    page.click("#skip")
    page.click("#yes")
    expect(page.locator("#arm")).to_have_text("Arm rmt: 30 pulses to find the threshold, from 60 %")
    arm(page)
    confirm_dial(page, day)
    expect(page.locator("#results-note")).to_contain_text("1 of 30 pulses")
    page.keyboard.press("Escape")
    page.click("#skip")
    page.click("#yes")
    expect(page.locator("#arm")).to_have_text(re.compile(r"Arm in 2:0\d"))
    expect(page.locator("#arm")).to_be_disabled()
    day.daemon.client.set("blocks.3.not_before.after_s", 0)
    expect(page.locator("#arm")).to_have_text(f"Arm {MARKUP}: 2 trials, at 55 %")
    expect(page.locator("#counts")).to_contain_text(f"gate {MARKUP} closed")
    day.daemon.client.allow(MARKUP, 60)
    expect(page.locator("#counts")).to_contain_text(f"gate {MARKUP} open")
    arm(page)
    confirm_dial(page, day)
    shows(page, "finished")
    expect(page.locator("#results td").first).to_have_text(MARKUP)
    page.click("#redo")
    expect(page.locator("#question")).to_contain_text(f"Redo block {MARKUP}?")
    page.click("#yes")
    assert page.locator("img").count() == 0
    assert page.locator("footer").bounding_box()["y"] < 730


def test_a_silent_daemon_leaves_nothing_of_its_state_on_the_page(page, day):
    day.daemon.process.send_signal(signal.SIGSTOP)
    try:
        shows(page, "no answer")
        assert not re.search(r"\d|APB|armed", page.inner_text("body"), re.IGNORECASE)
        expect(page.get_by_role("button")).to_have_text([re.compile("^Disarm")])
    finally:
        day.daemon.process.send_signal(signal.SIGCONT)
    expect(page.locator(".muscle .size").first).to_contain_text("µV")


def test_the_days_record_replays_and_keeps_the_search_out_of_the_statistics(day):
    day.daemon.client.stop()
    day.daemon.process.wait(20)
    rows = open_folder(day.daemon.out).pulses()
    assert [row.trial_type for row in rows if row.block == "search"] == ["pulse", "by_hand"]
    assert_replay_repeats(day.daemon.out)
    findings = Findings(open_folder(day.daemon.out))
    search = findings.frame[findings.frame.block == "search"]
    assert set(search.rejected) == {"hot spot search"} and findings.folders[0].strays_s == []
    assert list(search.mep_uv) == pytest.approx([row.mep_uv for row in rows[:2]], rel=0.02)
