import pytest

from eegtrigd.session.stored_progress import BlockRun, Progress


def progress(*runs):
    return Progress(
        blocks=[BlockRun(name=name, first_trial=first, outcome=end) for name, first, end in runs]
    )


def test_a_trial_belongs_to_the_latest_run_of_its_block_that_began_by_then():
    stored = progress(("x", 1, "redone"), ("y", 3, "done"), ("x", 5, "open"))
    trials = [("x", 1), ("x", 4), ("x", 5), ("y", 9), ("y", 2), ("z", 9)]
    assert [stored.run_of(*each) for each in trials] == [0, 0, 2, 1, None, None]
    assert not stored.is_redone("z", 9)


@pytest.mark.parametrize(
    ("outcome", "later", "is_redone"),
    [
        ("redone", None, True),
        ("done", None, False),
        ("done", "y", False),
        ("done", "x", True),
        ("skipped", "x", True),
        ("open", "x", False),
    ],
)
def test_a_trial_is_redone_if_its_run_is_marked_so_or_has_ended_before_another(
    outcome, later, is_redone
):
    runs = [("w", 1, "done"), ("x", 2, outcome)] + ([(later, 5, "open")] if later else [])
    assert progress(*runs).is_redone("x", 2) is is_redone
