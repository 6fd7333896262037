"""Rules that keep the source easy to search and to read."""

import ast
from collections import Counter
from pathlib import Path

import eegtrigd

CLASSES = [
    node
    for path in Path(eegtrigd.__file__).parent.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.ClassDef)
]


def test_no_two_classes_share_a_name():
    uses = Counter(node.name for node in CLASSES)
    assert len(uses) > 100 and [name for name, count in uses.items() if count > 1] == []


def test_each_class_says_what_it_is_for():
    assert [node.name for node in CLASSES if not ast.get_docstring(node)] == []
