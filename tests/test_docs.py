"""The manual says what the code does."""

import re
from pathlib import Path

import pytest
import yaml

from eegtrigd.cli.main import COMMANDS, main
from eegtrigd.client import Status
from eegtrigd.config.loading import parse_config
from eegtrigd.record import columns, tables
from tests.engine.virtual_rig import BASE_CONFIG

ROOT = Path(__file__).parent.parent
FIRST_STUDY = ["tutorial", "glossary", "safety", "install", "rig", "session", "screen", "report"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_page_of_hazards_names_tests_that_exist():
    source = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/hazards.md").read_text())
    assert len(named) > 20
    assert [name for name in named if f"def {name}(" not in source] == []


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/outputs.md", tables.TIMELINE_COLUMNS),
        ("docs/control.md", list(Status.__annotations__)),
        ("README.md", list(COMMANDS)),
    ],
)
def test_every_column_field_and_command_is_described(page, names):
    text = (ROOT / page).read_text()
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_commands_shown_have_the_flags_shown(capsys):
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    shown = re.findall(rf"eegtrigd ({'|'.join(COMMANDS)})\b([^`#\n|]*)", text)
    flags = {(command, flag) for command, rest in shown for flag in re.findall(r"--[\w-]+", rest)}
    assert len(flags) > 5
    for command, flag in flags:
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert re.search(rf"{flag}\b(?!-)", capsys.readouterr().out), (command, flag)


def test_the_table_of_columns_is_current():
    page = (ROOT / "docs/outputs.md").read_text()
    is_current = columns.with_table_of_columns(page) == page
    assert is_current, "run: python -m eegtrigd.record.columns docs/outputs.md"


def test_the_pages_for_a_first_study_stay_short():
    pages = [ROOT / "README.md", *(ROOT / f"docs/{name}.md" for name in FIRST_STUDY)]
    assert sum(len(page.read_text().split()) for page in pages) <= 8000


def test_the_design_with_a_baseline_can_be_copied():
    snippets = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/designs.md").read_text(), re.DOTALL)
    (keys,) = (yaml.safe_load(text) for text in snippets if "compare_to" in text)
    assert parse_config(BASE_CONFIG | {"refractory_s": 2} | keys).blocks[-1].compare_to == "pre"
