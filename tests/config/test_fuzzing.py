"""Whatever the loader is given, it returns a config that can be stored, or a ConfigError."""

import contextlib
import copy
import os
import random

from eegtrigd.config.loading import (
    dump_config,
    example_configs,
    load_config,
    parse_config,
    parse_value,
)
from eegtrigd.config.reading.introspection import keys_below
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "600"))
PIECES = [
    *(bytes([byte]) for byte in b"[]{}:,-?&*!|>'\"%@`#\t\n\r\0\\\xff\x85 .0"),
    *(b": ", b"- ", b"&a ", b"*a", b"<<: ", b"---\n", b"%YAML 9.", b"%TAG ", b'"\\U7fffffff"'),
    *(b'"\\ud800"', b"1e999", b"9" * 5000, b"null", b"off", b"\xef\xbb\xbf", b"\xe2\x80\xa8"),
]
VALUES = [
    *(None, True, 0, 1, -1, 2, 50, 0.5, 1e-320, 1e308, 10**400, float("nan"), float("inf")),
    *("", " ", "C3", "null", "1e3", "any", "ica", "ar", "serial", "a\0", "\ud800", "~nobody/x"),
    *([], {}, [1, 2], [[]], [None], ["C3"], [{}], {1: 2}, {"name": []}, {"kind": {}}, {"C3": 1}),
]


def mutate(data, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice([b"", rng.choice(PIECES), data[rng.randrange(len(data) + 1) :][:20]])
        data = data[:at] + piece + data[at + rng.choice([0, 0, 1, 8]) :]
    return data


def assert_can_be_stored(config, path):
    assert parse_config(config.model_dump(mode="json")) == config
    path.write_text(dump_config(config), "utf-8")
    assert load_config(path) == config


def test_damaged_files(tmp_path):
    rng, path, accepted = random.Random(1), tmp_path / "damaged.yaml", 0
    originals = [
        b"\n".join(line.partition(b"#")[0] for line in example.read_bytes().splitlines())
        for example in example_configs().values()
    ]
    for _ in range(ROUNDS):
        path.write_bytes(mutate(rng.choice(originals), rng))
        try:
            config = load_config(path)
        except ConfigError as error:
            assert str(error).startswith(str(path))
        else:
            accepted += 1
            assert_can_be_stored(config, path)
    assert 0 < accepted < ROUNDS / 2


def test_any_value_under_any_key(tmp_path):
    rng, keys, accepted = random.Random(2), keys_below(Config), 0
    originals = [load_config(path).model_dump(mode="json") for path in example_configs().values()]
    for _ in range(3 * ROUNDS):
        section = mapping = copy.deepcopy(rng.choice(originals))
        *parents, key = rng.choice(keys)
        for parent in parents:
            if isinstance(section.get(parent), list) and section[parent]:
                section = section[parent][0]
            else:
                section[parent] = section[parent] if isinstance(section.get(parent), dict) else {}
                section = section[parent]
        section[key] = rng.choice(VALUES)
        try:
            config = parse_config(mapping)
        except ConfigError:
            continue
        accepted += 1
        assert_can_be_stored(config, tmp_path / "stored.yaml")
    assert 0 < accepted < ROUNDS


def test_damaged_values():
    rng, values = random.Random(3), []
    for _ in range(ROUNDS):
        with contextlib.suppress(ConfigError):
            values.append(parse_value(os.fsdecode(mutate(b"{a: [1, 2.5], b: 'c'}", rng))))
    assert 0 < len(values) < ROUNDS
