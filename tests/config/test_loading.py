"""Configs as people type them: what they mean, and what a refusal says."""

import json
from pathlib import Path

import pytest

from eegtrigd.config.loading import dump_config, load_config, parse_config, parse_value
from eegtrigd.config.reading.yaml_tree import MAX_CONFIG_BYTES
from eegtrigd.errors import ConfigError

BASE = "montage: c3-hjorth\nband_hz: [8, 13]\ntarget_phase_deg: 180\nrefractory_s: 2\n"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "mu.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.fixture
def refusal(load):
    def refusal(content):
        with pytest.raises(ConfigError) as caught:
            load(content)
        return str(caught.value)

    return refusal


@pytest.mark.parametrize(
    ("written", "number"),
    [
        ("1e-3", 0.001),
        ("1E2", 100),
        ("1.0e2", 100),
        ("090", 90),
        ("010", 10),
        ("08", 8),
        ("-.5", -0.5),
        ("+5.", 5),
        ("\N{MINUS SIGN}90", -90),
        ("0x10", 16),
        ("'45'", 45),
        ("45 # not 1", 45),
        ("\t45\t", 45),
        ("\N{NO-BREAK SPACE}45", 45),
    ],
)
def test_numbers_mean_what_they_look_like(load, written, number):
    assert load(BASE.replace("180", written)).target_phase_deg == number


@pytest.mark.parametrize(("written", "count"), [("1e3", 1000), ("1_000", 1000), ("0403", 403)])
def test_whole_numbers(load, written, count):
    assert load(f"{BASE}safety: {{max_pulses: {written}}}").safety.max_pulses == count


@pytest.mark.parametrize(
    "written",
    [
        *("off", "ON", "No", "true", "nan", ".nan", ".inf", "1e999", "None", "5ms", "0,25"),
        *("8-12", "8:12", "0:30", "2026-01-02", "2026-13-45", "0x_", "", "~", "''", "[1]"),
        *("!!bool x", "!!float 1", "!!python/object/apply:os.getcwd []", "*nothing", "&a [*a]"),
        pytest.param("9" * 5000, id="5000 digits"),
    ],
)
def test_what_is_no_number_is_refused_with_file_line_and_key(refusal, written):
    assert "mu.yaml, line 5: delay_ms" in refusal(f"{BASE}delay_ms: {written}\n")


@pytest.mark.parametrize("name", ["007", "1.10", "no", "2026-01-02", "1e3", "8:12", "Muse µ"])
def test_names_keep_their_spelling(load, name):
    config = load(f"{BASE}stream:\n  name: {name}")
    assert config.stream.name == name
    assert load(dump_config(config)) == config


def test_keys_and_words_in_any_case_but_electrodes_as_written(load):
    config = load(
        "MONTAGE: {Weights: {Cz: 1, NO: -1, 07: 2}}\nBand_Hz: [8, 13]\nTarget_Phase_Deg: RANDOM\n"
        "REFRACTORY_S: 2\nEstimator: {NAME: Goertzel, Window_MS: 300}\nBox: {Kind: None}\n"
        "Stream: {Name: ActiCHamp, Unit: \N{MICRO SIGN}V}\nOutlets: {Markers: YES}"
    )
    assert config.montage.weights == {"Cz": 1, "NO": -1, "07": 2}
    assert (config.target_phase_deg, config.box.kind) == ("random", "none")
    assert (config.estimator.name, config.estimator.window_ms) == ("goertzel", 300)
    assert (config.stream.name, config.stream.unit) == ("ActiCHamp", "uV")
    assert config.outlets.markers is True


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("refractory_s: 3", "line 5: refractory_s: is given twice, first on line 4"),
        ("Refractory_S: 3", "line 5: refractory_s: is given twice"),
        ("safety: {min_interval_s: 1,5}", "line 5: safety.min_interval_s: has a decimal comma"),
        ("delay_ms: 0,25", "use a point"),
        ("delay_ms: 5 ms", "leave the unit out"),
        ("dealy_ms: 5", "line 5: dealy_ms: is not a known key. Did you mean delay_ms?"),
        ("mains: 50", "Did you mean mains_hz?"),
        ("safety:\nmax_pulses: 5", "line 5: safety: has no value"),
        ("max_pulses: 5", "It belongs under safety"),
        ("safety:\n  seed: 5", "line 6: safety.seed: is not a known key. It belongs at the top"),
        ("safety: {zzz: 5}", "The keys here are min_interval_s, max_pulses"),
        ("estimator: {name: goertzel, order: 3}", "line 5: estimator.order: is not a known key"),
        ("estimator: wienr", "did you mean wiener?"),
        ("safety: {max_pulses:5}", "line 5: safety.max_pulses:5: needs a space after the colon"),
        ("delay_ms:5\nseed: 1", "line 5: is not valid YAML: a key needs a colon and a space"),
        ("stream:\n  name: a\n    b", "line 6: stream.name: runs on into the next line"),
        ("stream:\n\tname: a", "line 6: is indented with a tab"),
        ("stream: {name: \u201ca\u201d}", "line 5: stream.name: has typographic quotes"),
        ('calibration: {model: "C:\\Users"}', "line 5: is not valid YAML: write a backslash"),
        ("stream: {labels: [a]\nseed: 1", "line 5: is not valid YAML: a bracket or a comma"),
        ("safety: {<<: {max_pulses: 5}}", "line 5: safety: merging with <<"),
        ("---\nseed: 1", "line 6: starts a second document"),
        ("[a]: 1", "line 5: a key must be a plain name"),
        ("# \0", "line 5: holds a control character"),
        ("safety: {min_interval_s: 3}", "line 4: refractory_s (2) is below safety.min_interval_s"),
        ("conditions:\n- {name: a, trials: 1}\n- {name: b}", "line 7: conditions[2].trials: is m"),
        ("delay_ms: 900", "line 5: delay_ms: must be at most 200, not 900"),
    ],
)
def test_a_refusal_says_where_and_why(refusal, added, message):
    assert message in refusal(BASE + added)


@pytest.mark.parametrize("band", ["[8 12]", "8-12", "8:12", "[8]", "[8,5, 12]", "[13, 8]"])
def test_a_band_is_two_rising_numbers(refusal, band):
    assert "line 2: band_hz" in refusal(BASE.replace("[8, 13]", band))


def test_several_mistakes_are_reported_together(refusal):
    first, second = refusal(f"{BASE}delay_ms: -1\nseed: x").splitlines()
    assert "line 5: delay_ms" in first
    assert "line 6: seed" in second


def test_document_markers_aliases_and_stray_byte_order_marks(load):
    config = load(f"---\n{BASE}\ufeffdelay_ms: &five 5\nlong_wait_s: *five\n...\n---\n")
    assert (config.delay_ms, config.long_wait_s) == (5, 5)


def test_paths_start_at_the_configs_folder(load, tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    monkeypatch.setenv("HOME", "/home/lab")
    for written, path in {
        "fits/a.json": tmp_path / "fits/a.json",
        "fits\\a.json": tmp_path / "fits/a.json",
        "/data/a.json": Path("/data/a.json"),
        "~/a.json": Path("/home/lab/a.json"),
    }.items():
        config = load(f"{BASE}calibration:\n  model: {written}")
        assert config.calibration.model == path
        assert parse_config(json.loads(config.model_dump_json())) == config


def test_a_port_is_a_path_or_a_url(load, tmp_path):
    assert load(BASE + "box: {kind: serial, port: link}").box.port == str(tmp_path / "link")
    assert load(BASE + "box: {kind: serial, port: /dev/ttyS0}").box.port == "/dev/ttyS0"
    url = "ftdi://ftdi:232h/1"
    assert load(f"{BASE}box: {{kind: ftdi, port: {url}}}").box.port == url


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{level + 1}: &a{level + 1} [*a{level}, *a{level}]\n" for level in range(60)
)
REFUSED_FILES = {
    "is empty": "# nothing\n",
    "key: value": "just words",
    "larger than": BASE + "#" * MAX_CONFIG_BYTES,
    "nested more than": "a: " + "[" * 100_000,
    "at most 20000 values": ALIAS_BOMB,
    "known encoding": b"\xff\xfea",
}


@pytest.mark.parametrize("reason", REFUSED_FILES)
def test_what_is_no_config_is_refused(refusal, reason):
    assert reason in refusal(REFUSED_FILES[reason])


def test_unreadable_paths(tmp_path):
    reasons = {tmp_path / "no": "no such file", tmp_path: "directory", "/dev/null": "is a device"}
    for path, reason in reasons.items():
        with pytest.raises(ConfigError, match=reason):
            load_config(path)


def test_a_refusal_is_short_and_has_no_terminal_codes(refusal):
    message = refusal(BASE + "".join(f'"\\e[2J{n}{"x" * 900}": 1\n' for n in range(100)))
    assert len(message) < 10_000
    assert "\x1b" not in message


def test_single_values_follow_the_same_rules():
    assert parse_value("[090, 1e-3, off, null, {A: C3}]") == [90, 0.001, False, None, {"A": "C3"}]
    for text in ("", "{a: 0,25}", "[1", "{a: 1, a: 2}"):
        with pytest.raises(ConfigError):
            parse_value(text)


@pytest.mark.parametrize(
    "value", [True, float("nan"), 10**400, "x", None, [], {}], ids=lambda v: type(v).__name__
)
def test_a_mapping_is_held_to_the_same_rules(load, value):
    with pytest.raises(ConfigError, match=r"^delay_ms: "):
        parse_config(load(BASE).model_dump() | {"delay_ms": value})
