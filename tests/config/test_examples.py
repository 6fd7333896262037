"""The shipped configs are valid, and mean the same however an editor saves them."""

import codecs
import json
import re

import pytest

from eegtrigd.config.loading import dump_config, example_configs, load_config, parse_config

pytestmark = pytest.mark.parametrize("name", example_configs())

KEY = r"\b[a-z_]+(?=:\s)"
RESAVED = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-16 big-endian without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "UTF-32 without a mark": lambda text: text.encode("utf-32-le"),
    "Windows-1252": lambda text: f"# 50 \N{MICRO SIGN}V \N{EN DASH} 90°\n{text}".encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "trailing blanks": lambda text: text.replace("\n", " \t\n").encode(),
    "tabs after colons": lambda text: text.replace(": ", ":\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "indented throughout": lambda text: re.sub(r"(?m)^", "  ", text).encode(),
    "upper-case keys": lambda text: re.sub(KEY, lambda key: key[0].upper(), text).encode(),
    "title-case keys": lambda text: re.sub(KEY, lambda key: key[0].title(), text).encode(),
    "leading zeros": lambda text: re.sub(r"(?<=: )(?=\d)(?!\d+ Hz)", "0", text).encode(),
    "exponents": lambda text: re.sub(r"(?<=: )(\d+)(?=[\s,}])(?! Hz)", r"\g<1>0e-1", text).encode(),
}


def test_an_example_means_the_same_however_it_is_saved(name, tmp_path):
    text, path = example_configs()[name].read_text("utf-8"), tmp_path / "copy.yaml"
    path.write_text(text)
    expected = load_config(path)
    for way, resave in RESAVED.items():
        path.write_bytes(resave(text))
        assert load_config(path) == expected, way


def test_an_example_survives_being_stored(name, tmp_path):
    config, path = load_config(example_configs()[name]), tmp_path / "stored.yaml"
    assert parse_config(json.loads(json.dumps(config.model_dump(mode="json")))) == config
    path.write_text(dump_config(config))
    assert load_config(path) == config


def test_no_example_opens_a_box(name):
    box = load_config(example_configs()[name]).box
    assert box is None or box.kind == "none"
