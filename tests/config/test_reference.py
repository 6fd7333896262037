"""docs/config.md agrees with the schema."""

import re
from pathlib import Path

import pytest

from eegtrigd.config.loading import example_configs, parse_config, parse_value
from eegtrigd.config.reading.introspection import keys_below
from eegtrigd.config.reference import MARKER, regenerated
from eegtrigd.config.schema import Config

PAGE = (Path(__file__).parents[2] / "docs/config.md").read_text("utf-8")
SNIPPETS = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)


def test_the_tables_are_current():
    is_current = regenerated(PAGE) == PAGE
    assert is_current, "run: python -m eegtrigd.config.reference docs/config.md"


def test_every_key_is_explained():
    tables = regenerated(MARKER)
    assert [path for path in keys_below(Config) if f"| `{path[-1]}` |" not in tables] == []
    assert [row for row in tables.splitlines() if row.endswith("|  |")] == []


def test_every_example_is_listed():
    assert [name for name in example_configs() if f"| `{name}` |" not in PAGE] == []


@pytest.mark.parametrize("snippet", SNIPPETS, ids=lambda snippet: snippet.partition(":")[0])
def test_each_recipe_is_valid(snippet):
    recipe = parse_value(snippet)
    assert parse_config(parse_value(SNIPPETS[0]) | recipe).model_fields_set >= set(recipe)
