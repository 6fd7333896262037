"""Where a resumed session goes on, from folders as a stop or a kill leaves them."""

import shutil
import time
from dataclasses import replace
from pathlib import Path

import pytest

from eegtrigd.config.changes import with_value
from eegtrigd.config.loading import dump_config
from eegtrigd.daemon.config_and_resume import prepare
from eegtrigd.errors import ConfigError
from eegtrigd.record.session_folder import Change, LateEvidence, open_folder
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Logbook
from eegtrigd.session.session import Session
from eegtrigd.session.stored_progress import BlockRun, FoundThreshold
from tests.config.test_blocks import HUNT, MAIN, day

FORMAT_1 = Path(__file__).parents[1] / "record/fixtures/session-v1"
ROW = open_folder(FORMAT_1).pulses()[0]
WIRING = {"stream": {"name": "x"}, "box": {"kind": "serial", "port": "/dev/x"}}
FIXED = MAIN | {"intensity_pct_rmt": None}


def row(trial, block, planned=None, **cells):
    keys = {"trial": trial, "block": block, "planned_trial": float(planned or trial)}
    return replace(ROW, trial_type="pulse", **keys | cells)


def left(folder, config, rows=(), runs=(), file=None, earlier=None, **metadata):
    """Write a session folder as an interrupted daemon would leave it."""
    writer = SessionWriter(folder, "live", config, 1)
    writer.metadata.blocks, writer.metadata.config_file = (
        list(runs),
        (file or config).model_dump(mode="json"),
    )
    for name, value in metadata.items():
        setattr(writer.metadata, name, value)
    if earlier:
        writer.resume_from(open_folder(earlier))
    writer.add_pulses(rows)
    writer.close()
    return folder


def resumed(folder, config):
    """Return the session as the daemon makes it."""
    (folder.parent / "c.yaml").write_text(dump_config(config))
    start = prepare(folder.parent / "c.yaml", folder)
    stored = {"progress": start.progress, "past_trials": start.past_trials}
    session = Session(
        start.plan, time.monotonic, DisarmCounter(), Logbook(), needs_model=False, **stored
    )
    session.take_edits(start.config, start.edited_keys)
    return session


@pytest.mark.parametrize(
    ("was", "in_force", "written", "pct"), [(60, 40, 60, 40), (65, 65, 50, 50)]
)
def test_only_an_edit_since_the_last_reading_overrides_the_dose(
    tmp_path, was, in_force, written, pct
):
    def at(intensity_pct):
        return day(FIXED, intensity_pct_mso=intensity_pct, **WIRING)

    folder = left(tmp_path / "a", at(in_force), file=at(was))
    assert resumed(folder, at(written)).study.plan.config.intensity_pct_mso == pct


def test_limits_stay_as_tight_as_they_were_made(tmp_path):
    config = day(FIXED, intensity_pct_mso=50, **WIRING)
    tight = with_value(config, "safety.max_pulses", 10).model_dump(mode="json")
    folder = left(tmp_path / "a", config, changes=[Change(time_s=1, config=tight)])
    assert resumed(folder, config).study.plan.config.safety.max_pulses == 10
    with pytest.raises(ConfigError, match="cannot be loosened"):
        resumed(folder, with_value(config, "safety.max_pulses", 500))


def test_a_row_that_a_kill_kept_from_the_table_counts(tmp_path):
    config = day(FIXED, intensity_pct_mso=50, **WIRING)
    whole = left(tmp_path / "whole", config, [row(1, "main"), row(2, "main")])
    folder = left(tmp_path / "a", config, [row(1, "main")])
    shutil.copy(whole / "pulses.tsv", folder / "pulses-pending.tsv")
    session = resumed(folder, config)
    assert session.pulses_left == 998 and session.study.runner.upcoming(9) == [2]


def test_a_trial_found_undelivered_after_its_row_is_still_repeated(tmp_path):
    config = day(FIXED, intensity_pct_mso=50, delivery={"required": True}, **WIRING)
    late = LateEvidence(trial=1, train_pulse=1, confirmation="written", cells={"delivered": 0})
    folder = left(tmp_path / "a", config, [row(1, "main")], late_evidence=[late])
    assert resumed(folder, config).study.runner.upcoming(9) == [1, 2, 0]


@pytest.mark.parametrize(
    "cells", [{}, {"intensity_pct_mso": 50.0, "mep_uv": 5.0, "delivered": 1.0}]
)
def test_a_hunts_row_that_was_not_judged_is_no_miss(tmp_path, cells):
    config = day(HUNT, **WIRING)
    rows = [row(1, "rmt"), row(2, "rmt", **cells)]
    run = BlockRun(name="rmt", first_trial=1, responses=[(40, False)], pulses_judged=1)
    runner = resumed(left(tmp_path / "a", config, rows, [run]), config).study.runner
    assert (runner.run.responses, runner.next_pct()) == ([(40, False)], 50)


def test_format_2_keeps_a_threshold_that_was_set_in_a_hunts_place(tmp_path):
    found = FoundThreshold(pct_mso=50.8, interval_pct_mso=(49, 53), replaced=True)
    run = BlockRun(name="rmt", first_trial=1, outcome="done", threshold=found)
    file, in_force = (day(HUNT, MAIN, threshold_pct_mso=pct, **WIRING) for pct in (None, 42))
    folder = left(tmp_path / "a", in_force, runs=[run], file=file, format_version=2)
    assert resumed(folder, file).study.threshold_pct() == 42


def test_a_hunt_that_was_skipped_in_format_2_keeps_the_configs_threshold(tmp_path):
    run = BlockRun(name="rmt", first_trial=1, outcome="skipped")
    config = day(HUNT, MAIN, threshold_pct_mso=42, **WIRING)
    folder = left(tmp_path / "a", config, runs=[run], format_version=2)
    assert resumed(folder, config).study.threshold_pct() == 42


def test_a_hunt_of_format_2_is_judged_anew(tmp_path):
    found = FoundThreshold(pct_mso=48.7, interval_pct_mso=(45, 145))
    responses = [(48, True), (46, False)] * 3 + [(50, False)] * 14
    run = BlockRun(name="rmt", first_trial=1, outcome="done", threshold=found, responses=responses)
    config = day(HUNT, MAIN, **WIRING)
    study = resumed(left(tmp_path / "a", config, runs=[run], format_version=2), config).study
    assert study.doubt() and "make from manual" in study.why_cannot_arm(
        {"make": "magventure"}, sets_intensity=True
    )


def test_limits_that_were_tightened_below_the_plan_do_not_keep_it_from_resuming(tmp_path):
    config = day(FIXED, intensity_pct_mso=50, **WIRING)
    tight = with_value(config, "safety.max_intensity_pct_mso", 40)
    folder = left(
        tmp_path / "a", config, changes=[Change(time_s=1, config=tight.model_dump(mode="json"))]
    )
    for file in (config, tight):
        assert "needs 50 %" in resumed(folder, file).study.why_cannot_arm({}, sets_intensity=True)


def test_an_edit_to_the_other_kind_of_intensity_replaces_one_that_was_set(tmp_path):
    def at(**dose):
        return day(FIXED, threshold_pct_mso=50, **dose, **WIRING)

    folder = left(tmp_path / "a", at(intensity_pct_rmt=80), file=at(intensity_pct_mso=60))
    assert resumed(folder, at(intensity_pct_mso=30)).snapshot.block.doses[0].intensity_pct == 30


@pytest.mark.parametrize(
    "slip", ["rename the first", "rename the second", "move the second", "copy"]
)
def test_a_folder_is_not_resumed_twice_whatever_is_renamed(tmp_path, slip):
    config = day(FIXED, intensity_pct_mso=50, **WIRING)
    first = left(tmp_path / "a", config, [row(1, "main")], started="2027-01-14T09:00:00+00:00")
    copy = shutil.copytree(first, tmp_path / "copy")
    second = left(tmp_path / "b", config, [row(2, "main")], earlier=first)
    if slip == "rename the first":
        shutil.rmtree(copy)
        first = first.rename(tmp_path / "p01")
    elif slip != "copy":
        (tmp_path / "elsewhere").mkdir()
        second = second.rename(tmp_path / ("p01" if "rename" in slip else "elsewhere/b"))
    with pytest.raises(ConfigError, match="already resumed"):
        resumed(copy if slip == "copy" else first, config)
    assert resumed(second, config).study.runner.upcoming(9) == [2]


def test_a_start_that_failed_does_not_use_the_folder_up(tmp_path):
    config = day(FIXED, intensity_pct_mso=50, **WIRING)
    first, writer = left(tmp_path / "a", config), SessionWriter(tmp_path / "b", "live", config, 1)
    writer.resume_from(open_folder(first))
    writer.discard()
    assert resumed(first, config).study.runner


@pytest.mark.parametrize(("written_pct", "pct"), [(None, 50.8), (40, 40)])
def test_the_hunts_threshold_is_kept_unless_the_file_now_gives_one(tmp_path, written_pct, pct):
    found = FoundThreshold(pct_mso=50.8, interval_pct_mso=(49, 53))
    run = BlockRun(name="rmt", first_trial=1, outcome="done", threshold=found)
    folder = left(tmp_path / "a", day(HUNT, MAIN, **WIRING), runs=[run])
    study = resumed(folder, day(HUNT, MAIN, threshold_pct_mso=written_pct, **WIRING)).study
    assert (study.runner.run.name, study.threshold_pct()) == ("main", pct)


def test_a_format_1_folder_goes_on_after_its_last_row(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "a")
    lines = (folder / "pulses.tsv").read_text().splitlines(keepends=True)
    (folder / "pulses.tsv").write_text("".join(lines[:6]))
    study = resumed(folder, open_folder(folder).config).study
    names = [study.runner.plan.condition(planned).name for planned in study.runner.upcoming(9)]
    assert names == [line.split("\t")[3] for line in lines[6:]]
    assert study.plan.config.refractory_s == 0.4


@pytest.mark.parametrize(("written_ms", "resumed_ms"), [(None, 12), (30, 30)])
def test_the_delay_that_was_set_for_the_second_amplifier_stays(tmp_path, written_ms, resumed_ms):
    def with_delay(delay_ms):
        return day(
            FIXED, intensity_pct_mso=50, aux_stream={"name": "y", "delay_ms": delay_ms}, **WIRING
        )

    folder = left(tmp_path / "a", with_delay(12), file=with_delay(None))
    assert resumed(folder, with_delay(written_ms)).config.aux_stream.delay_ms == resumed_ms
