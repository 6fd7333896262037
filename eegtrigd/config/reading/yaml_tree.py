"""Reads a config file into a tree that keeps each value's spelling and line number.

The file may have any common encoding and line ends, whichever editor saved it. PyYAML is used only
as a parser, because its own typing is unsafe for a config: it reads 090 as text and 010 as eight,
and silently lets a repeated key win.
"""

import codecs
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from eegtrigd.config.reading.problems import KeyPath, Problem, shorten

MAX_CONFIG_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 20_000  # with every alias expanded
_MAX_NUMBER_LENGTH = 100  # a longer word is never read as a number

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a byte-order mark, the zero bytes around the first character (ASCII) show the encoding.
_ZERO_PATTERNS = {
    rb"[^\0]\0\0\0": "utf-32-le",
    rb"\0\0\0[^\0]": "utf-32-be",
    rb"[^\0]\0": "utf-16-le",
    rb"\0[^\0]": "utf-16-be",
}
_INVISIBLE = re.compile("[\ufeff\u200b]")
_OTHER_SPACES = re.compile("[\t\u00a0\u2007\u2009\u202f]")

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WHOLE = re.compile(r"[-+]?([0-9]+|[0-9]{1,3}(_[0-9]{3})+)")
_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_HEX_OR_BINARY = re.compile(r"0x[0-9a-f]+|0b[01]+")
# Advice for a syntax error, by a phrase in PyYAML's message.
_SYNTAX_HINTS = {
    "mapping values are not allowed": "check the indentation, and this and the last line's colon",
    "could not find expected ':'": "a key needs a colon and a space after it",
    "expected <block end>": "check the indentation",
    "expected ',' or": "a bracket or a comma is missing",
    "escape": "write a backslash in single quotes",
    "character '`'": "remove the ``` lines that were pasted with it",
}


def read_text(path: Path) -> tuple[str, bool]:
    """Return a file's text, and whether its encoding is a guess."""
    try:
        if stat.S_ISCHR(path.stat().st_mode):  # opening a serial port can fire a pulse
            raise Problem("is a device, not a config file")
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except FileNotFoundError:
        raise Problem("there is no such file. `eegtrigd init` writes a config.") from None
    except (OSError, ValueError) as error:
        raise Problem(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_CONFIG_BYTES:
        raise Problem(f"is larger than a config may be ({MAX_CONFIG_BYTES // 1024} KiB)")
    return _decode(data)


def _decode(data: bytes) -> tuple[str, bool]:
    wide_encodings = [name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    wide_encodings += [name for pattern, name in _ZERO_PATTERNS.items() if re.match(pattern, data)]
    # Windows-1252 is a guess. It can garble names, but keys and numbers are ASCII.
    encodings = [wide_encodings[0]] if wide_encodings else ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            return data.decode(encoding), encoding == "cp1252"
        except UnicodeDecodeError:
            continue
    raise Problem("is not text in a known encoding: save it as UTF-8")


def tidy_whitespace(text: str) -> str:
    """Return the text with plain line ends and spaces, and without byte-order marks."""
    lines = re.split(r"\r*\n|\r", _INVISIBLE.sub("", text).removesuffix("\x1a"))
    for number, line in enumerate(lines, start=1):
        content = line.lstrip()
        indentation = line[: len(line) - len(content)]
        if "\t" in indentation and content and not content.startswith("#"):
            raise Problem("is indented with a tab, whose depth is unclear: use spaces", line=number)
    return _OTHER_SPACES.sub(" ", "\n".join(lines))


@dataclass(frozen=True)
class Word:
    """A value without quotes. Whether 007 is a name or a number depends on its key."""

    text: str

    def value(self) -> Any:
        """Return what the word looks like: None, a number, a truth value, or else its text."""
        word = self.text.lower().replace("\N{MINUS SIGN}", "-")
        if word in ("null", "~"):
            return None
        if len(word) <= _MAX_NUMBER_LENGTH:
            if _WHOLE.fullmatch(word):
                return int(word)
            if _HEX_OR_BINARY.fullmatch(word):
                return int(word, 0)
            if _DECIMAL.fullmatch(word):
                return float(word)
        return _BOOLEANS.get(word, self.text)


@dataclass
class Node:
    """One mapping, list or single value of the file, with its line. A str was in quotes."""

    content: "dict[str, Node] | list[Node] | Word | str"
    line: int
    size: int = 1  # the number of values in this node, counting itself

    def plain(self) -> Any:
        """Return the node as plain dicts, lists and values, with each word typed by its looks."""
        if isinstance(self.content, dict):
            return {key: node.plain() for key, node in self.content.items()}
        if isinstance(self.content, list):
            return [node.plain() for node in self.content]
        return self.content.value() if isinstance(self.content, Word) else self.content


def parse_yaml(text: str) -> Node | None:
    """Return the text's one document, or None if it is empty."""
    if len(text) > MAX_CONFIG_BYTES:
        raise Problem(f"is larger than a config may be ({MAX_CONFIG_BYTES // 1024} KiB)")
    text = tidy_whitespace(text)
    try:
        return _TreeBuilder(text).document()
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise Problem("holds a control character: is this a text file?", line=line) from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_problem(error) from None
    except (ValueError, OverflowError):  # PyYAML raises these for an escape beyond Unicode
        raise Problem("is not valid YAML: write a backslash in single quotes") from None


def _syntax_problem(error: yaml.MarkedYAMLError) -> Problem:
    found = error.problem or ""
    # The parser notices an open bracket or a missing colon only some lines later. The error's
    # context then marks where the mistake began.
    starts_earlier = any(word in (error.context or "") for word in ("flow", "simple key", "quoted"))
    mark = error.context_mark if starts_earlier else error.problem_mark
    hint = next((hint for part, hint in _SYNTAX_HINTS.items() if part in found), None)
    text = f"is not valid YAML: {hint} ({found})" if hint else f"is not valid YAML: {found}"
    return Problem(text, line=mark.line + 1 if mark else None)


class _TreeBuilder:
    """Builds the tree from the parser's events, so that limits apply before memory is spent."""

    def __init__(self, text: str) -> None:
        self.events = yaml.parse(text, Loader=yaml.SafeLoader)
        self.anchors: dict[str, Node] = {}
        self.values = 0  # counted so far, with every alias expanded

    def document(self) -> Node | None:
        root = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and not _is_empty(event):
                if root:
                    raise Problem("starts a second document: remove the ---", line=_line(event))
                root = self.node(event, ())
        return root

    def node(self, event: Any, path: KeyPath) -> Node:
        line, values_before = _line(event), self.values
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, path)
        self.count(1, line)
        if len(path) > MAX_DEPTH:
            raise Problem(f"is nested more than {MAX_DEPTH} deep", path[:1], line)
        if event.tag:
            raise Problem("YAML tags (!) are not supported: remove it", path, line)
        if isinstance(event, yaml.ScalarEvent):
            node = Node(_scalar(event, path), line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node(self.sequence(path), line)
        else:
            node = Node(self.mapping(path), line)
        node.size = self.values - values_before
        if event.anchor:
            # An anchor is registered only once its node is complete, so no node contains itself.
            self.anchors[event.anchor] = node
        return node

    def alias(self, event: Any, path: KeyPath) -> Node:
        if event.anchor not in self.anchors:
            text = f"*{shorten(event.anchor)} refers to nothing that is complete above it"
            raise Problem(text, path, _line(event))
        self.count(self.anchors[event.anchor].size, _line(event))
        return self.anchors[event.anchor]

    def count(self, values: int, line: int) -> None:
        self.values += values
        if self.values > MAX_VALUES:
            raise Problem(f"a config may hold at most {MAX_VALUES} values", line=line)

    def sequence(self, path: KeyPath) -> list[Node]:
        items: list[Node] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.append(self.node(event, (*path, len(items))))
        return items

    def mapping(self, path: KeyPath) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            line = _line(event)
            if not isinstance(event, yaml.ScalarEvent):
                raise Problem("a key must be a plain name", path, line)
            key = event.value
            if key == "<<":
                raise Problem("merging with << is not supported: write the keys out", path, line)
            if key in entries:
                text = f"is given twice, first on line {entries[key].line}: remove one"
                raise Problem(text, (*path, key), line)
            value = next(self.events)
            if _is_empty(value):
                raise _missing_value(key, next(reversed(entries), None), path, line)
            node = self.node(value, (*path, key))
            entries[key] = Node(node.content, line, node.size)
        return entries


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _is_empty(event: Any) -> bool:
    """Return whether the event is a value that was left out, as opposed to an empty quote."""
    return isinstance(event, yaml.ScalarEvent) and not event.value and not event.style


def _scalar(event: Any, path: KeyPath) -> Word | str:
    """Return a quoted value as a str, and an unquoted value as a Word."""
    if event.style:
        return event.value
    if event.end_mark.line > event.start_mark.line:
        text = "runs on into the next line: check that line's indentation, and its `: `"
        raise Problem(text, path, _line(event))
    if event.value.startswith(("\u201c", "\u201e", "\u2018")):
        raise Problem('has typographic quotes: use plain ones (") or none', path, _line(event))
    return Word(event.value)


def _missing_value(key: str, key_before: str | None, path: KeyPath, line: int) -> Problem:
    """Return the problem for a key without a value, naming the likeliest cause."""
    if key.isdigit() and key_before is not None:  # YAML reads {weight: 0,25} as 0 and a key 25
        return Problem("has a decimal comma: use a point", (*path, key_before), line)
    if ":" in key:
        return Problem("needs a space after the colon", (*path, key), line)
    return Problem("has no value: give it one, or remove the key", (*path, key), line)
