"""Which of another session's intervals a `times_from` block repeats."""

from contextlib import closing

import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError
from eegtrigd.record.pulse_times import intervals_to_repeat
from eegtrigd.record.session_writer import SessionWriter
from tests.report.scripted import CONFIG, Pulse, write_session

BLOCKS = [{"name": name, "conditions": [{"name": "default", "trials": 2}]} for name in "ab"]
LIMITS = {"min_interval_s": 1, "max_train_pulses": 3, "min_train_interval_ms": 10}


def at(time_s, **row):
    return Pulse(row={"lsl_time_s": time_s} | row)


def repeated(folder, safety=None, warn=pytest.fail, **keys):
    block = {"name": "control", "times_from": str(folder)} | keys
    config = parse_config(CONFIG | {"blocks": [block], "safety": LIMITS | (safety or {})})
    return intervals_to_repeat(config, warn)["control"]


def test_only_pulses_that_were_given_count(tmp_path):
    lost = [at(11, trial_type="catch"), at(14, delivered=0.0)]
    write_session(tmp_path, [at(10), lost[0], at(12.5), lost[1], at(17)])
    assert repeated(tmp_path) == [2.5, 4.5]


def test_the_break_of_a_resumed_session_becomes_its_usual_interval(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    write_session(old, [at(10), at(12), at(15)])
    write_session(new, [at(900), at(904)], first_trial=4, metadata={"resumed_from": str(old)})
    assert repeated(new) == [2, 3, 3, 4]
    (old / "resumed-into.txt").write_text(f"{new}\n")
    with pytest.raises(ConfigError, match="was resumed into"):
        repeated(old)


def test_of_several_blocks_one_must_be_named(tmp_path):
    pulses = [at(10, block="a"), at(12, block="a"), at(50, block="b"), at(53, block="b")]
    write_session(tmp_path, pulses, {"blocks": BLOCKS})
    assert repeated(tmp_path, times_from_block="b") == [3]
    with pytest.raises(ConfigError, match=r"blocks a, b\. Name one"):
        repeated(tmp_path)


def test_a_block_that_was_skipped_or_cut_short_is_not_repeated_in_silence(tmp_path):
    blocks = [each | {"conditions": [{"name": "default", "trials": 5}]} for each in BLOCKS]
    write_session(tmp_path, [at(10, block="a"), at(12, block="a")], {"blocks": blocks})
    with pytest.raises(ConfigError, match=r"block b of .* has 0"):
        repeated(tmp_path, times_from_block="b")
    with pytest.raises(ConfigError, match="Name one"):
        repeated(tmp_path)
    warnings = []
    assert repeated(tmp_path, warn=warnings.append, times_from_block="a") == [2]
    assert "gave 2 of 5 trials" in warnings[0]


def test_a_break_for_which_it_was_disarmed_is_not_repeated(tmp_path):
    write_session(tmp_path, [at(10), at(12), at(600), at(603)])  # their onsets are 1.7 s apart
    with (tmp_path / "timeline.tsv").open("a") as timeline:
        timeline.write("3.5\t1\tn/a\tn/a\tdisarmed\t0\t1\n")
    assert repeated(tmp_path) == [2, 2.5, 3]


def test_times_that_this_sessions_limits_forbid_are_refused_at_the_start(tmp_path):
    write_session(tmp_path, [at(10), at(11.2), at(14)])
    with pytest.raises(ConfigError, match=r"shortest pause is 1\.200 s"):
        repeated(tmp_path, {"min_interval_s": 1.5})
    with pytest.raises(ConfigError, match=r"shortest pause is 0\.800 s"):
        repeated(tmp_path, train={"pulses": 3, "interval_ms": 200})
    with pytest.raises(ConfigError, match="longer than the shortest pause"):
        repeated(tmp_path, {"min_interval_s": 0.2}, train={"pulses": 3, "interval_ms": 400})
    with pytest.raises(ConfigError, match="need 3 pulses"):
        repeated(tmp_path, {"max_pulses": 2})


def test_trains_are_not_repeated_as_single_pulses_unasked(tmp_path):
    rows = [(10, 1, 1), (10.01, 1, 2), (12, 2, 1), (12.01, 2, 2)]
    write_session(tmp_path, [at(time_s, trial=n, train_pulse=pulse) for time_s, n, pulse in rows])
    assert repeated(tmp_path, train={"pulses": 2, "interval_ms": 10}) == [2]
    with pytest.raises(ConfigError, match="Give the block its own `train`"):
        repeated(tmp_path)


def test_a_folder_that_is_missing_empty_or_in_use_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="times_from, in block control"):
        repeated(tmp_path / "absent")
    writer = SessionWriter(tmp_path, "live", parse_config(CONFIG), 1)
    with closing(writer), pytest.raises(ConfigError, match="still being recorded"):
        repeated(tmp_path)
    with pytest.raises(ConfigError, match="has 0"):
        repeated(tmp_path)
