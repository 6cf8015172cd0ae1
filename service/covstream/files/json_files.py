"""JSON files: a value on each line, an array of rows of any length, or an object of columns."""

import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from covstream.decode.json_values import ABSENT, Unusable, as_object, field_path, leaves, look_up
from covstream.decode.layout import Layout
from covstream.files.options import Request
from covstream.files.table import CHUNK_ROWS, Column, Line, Rows, Table, by_position, in_blocks
from covstream.files.text import Text

_MOST_CHARACTERS = 256 << 20
_LINES_TO_TELL = 10
_INDEX = "index"
_NOT_SPACE = re.compile(r"[^\s\ufeff\x1a]")
_STARTS_JSON = re.compile(r'[{[]$|\{"|\[[{[]')
_ARRAY_OF_VALUES = re.compile(r'\[(?:(?:-?\d[\d.eE+-]*|null|NaN|true|false|"[^"]*")(?:,|\]$|$))+$')
_DECODER = json.JSONDecoder()


def is_json(start: bytes) -> bool:
    """Whether a file that starts so is meant as JSON. A header such as `[m/s]` is not."""
    lines = start.decode("utf-8-sig", "replace").splitlines()[:_LINES_TO_TELL]
    compact = ["".join(line.split()) for line in lines if line.strip()]
    if any(map(_STARTS_JSON.match, compact)):
        return True
    return bool(compact) and bool(compact[0] in ("{}", "[]") or _ARRAY_OF_VALUES.match(compact[0]))


def read_json(text: Text, pieces: Iterator[bytes], request: Request) -> Table:
    columns: list[Column] = []
    rows = _noting_fields(_rows(text, _Values(text, pieces), request), columns, request)
    head = list(islice(rows, CHUNK_ROWS))
    return Table(
        columns,
        Rows(head),
        lambda _: in_blocks(chain(head, rows)),
        may_grow=len(head) == CHUNK_ROWS,
    )


class _Values:
    """A file's values with their lines. The rows of an outermost array come one by one."""

    def __init__(self, text: Text, pieces: Iterator[bytes]) -> None:
        self._text, self._pieces = text, pieces
        self._buffer, self._at, self._rest = "", 0, b""
        self._line = 1

    def __iter__(self) -> Iterator[Line]:
        while first := self._next_character():
            if first == "[" and self._holds_rows():
                yield from self._elements()
            else:
                yield self._value()

    def _elements(self) -> Iterator[Line]:
        mark = "["
        while mark != "]":
            self._at += 1
            self._next_character()
            yield self._value()
            if (mark := self._next_character()) not in (",", "]"):
                raise self._text.error(self._line, "not JSON: an array lacks a comma, or its end")
        self._at += 1

    def _holds_rows(self) -> bool:
        while not (inner := _NOT_SPACE.search(self._buffer, self._at + 1)) and self._read_more():
            pass
        return bool(inner and inner[0] in "[{")

    def _next_character(self) -> str:
        while not (found := _NOT_SPACE.search(self._buffer, self._at)):
            if not self._read_more():
                return ""
        self._move_to(found.start())
        return found[0]

    def _value(self) -> Line:
        line = self._line
        while True:
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                # No token spans lines, so a fault before a line end is not for want of more text.
                if "\n" in self._buffer[error.pos :] or not self._read_more():
                    fault = len(self._buffer[: error.pos].rstrip())
                    line += self._buffer.count("\n", self._at, fault)
                    raise self._text.error(line, f"not JSON: {error.msg}") from None
            except (RecursionError, ValueError):
                raise self._text.error(line, "nested too deeply, or a number is too long") from None
            else:
                self._move_to(end)
                return line, value

    def _move_to(self, at: int) -> None:
        self._line += self._buffer.count("\n", self._at, at)
        self._text.line, self._at = self._line, at

    def _read_more(self) -> bool:
        """At least double what is unread, so that a long value is parsed only a few times."""
        unread = self._buffer[self._at :]
        if len(unread) > _MOST_CHARACTERS:
            problem = f"a value is longer than {_MOST_CHARACTERS >> 20} MiB"
            raise self._text.error(self._line, f"{problem}; write an array of rows, or one a line")
        data = bytearray(self._rest)
        for piece in self._pieces:
            data += piece
            if len(data) > len(unread) + len(self._rest):
                break
        if not data:
            return False
        # Hold back what may be part of a character, unless the file has ended.
        end = len(data) if data == self._rest else len(data.rstrip(bytes(range(128, 256))))
        self._rest = bytes(data[end:])
        self._buffer, self._at = unread + self._text.decode(bytes(data[:end]), self._line), 0
        return True


def _rows(text: Text, values: _Values, request: Request) -> Iterator[Line]:
    """Each row as an object, with an array's values named by the features."""
    features, rows_field = request.features, request.options.rows_field
    layout = Layout(features, rows_field=rows_field)
    documents = iter(values)
    first = list(islice(documents, 2))
    for line, document in chain(first, documents):
        try:
            items = layout.items(document)
        except Unusable as error:
            raise text.error(line, error.detail) from None
        if len(first) == len(items) == 1 and isinstance(items[0], dict):
            items = _whole_table(text, document, request) or items
        for item in items:
            if isinstance(item, list):
                features = features or by_position(len(item))
                if len(item) != len(features):
                    raise text.error(line, f"{len(item)} values for {len(features)} features")
                yield line, as_object([field_path(name) for name in features], item)
            elif isinstance(item, dict):
                yield line, item
            else:
                raise text.error(line, "not a JSON object or array")


def _whole_table(text: Text, document: Any, request: Request) -> list[Any] | None:
    """The rows of a file's only value, if that is a table and not a row."""
    features, rows_field = request.features, request.options.rows_field
    if not isinstance(document, dict) or (features and all(f.startswith("/") for f in features)):
        return None
    if rows_field:
        rows = _by_column(look_up(document, field_path(rows_field))) or []
        around = {name: value for name, value in document.items() if name != rows_field}
        return [around | row for row in rows]
    if rows := _split_rows(document) or _by_column(document, _INDEX in request.names) or []:
        text.note(f"its one object is read as a table of {len(rows):,} rows")
        return rows
    if features and all(name in document for name in features):
        return None
    for name, value in chain(document.items(), leaves(document)):
        holds_rows = isinstance(value, list) and value and isinstance(value[0], dict | list)
        if holds_rows or (_are_arrays(value) and len(value) > 1):
            raise text.error(1, f"the table seems to be in {name!r}; give --rows-field {name}")
    return None


def _split_rows(document: dict[str, Any]) -> list[Any] | None:
    """The rows of an object with `columns` and `data`, as pandas can write one."""
    names, data = document.get("columns"), document.get("data")
    if not isinstance(names, list) or not isinstance(data, list):
        return None
    if not all(isinstance(row, list) and len(row) == len(names) for row in data):
        return None
    return [dict(zip(map(str, names), row, strict=True)) for row in data]


def _are_arrays(document: Any) -> bool:
    """Whether this is an object of flat arrays of one length."""
    parts = list(document.values()) if isinstance(document, dict) else []
    if not all(isinstance(part, list) for part in parts) or len(set(map(len, parts))) != 1:
        return False
    return not any(isinstance(cell, dict | list) for part in parts for cell in part)


def _by_column(document: Any, with_index: bool = False) -> list[Any] | None:
    """The rows of an object whose fields are all arrays, or all objects with the same names."""
    if not isinstance(document, dict):
        return None
    parts = list(document.values())
    if _are_arrays(document):
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    if not all(isinstance(part, dict) and len(part) > 1 for part in parts):
        return None
    inner = dict.fromkeys(name for part in parts for name in part)
    # Rows go by numbers or dates, and columns by words.
    if _are_numbered(document) and not _are_numbered(inner):
        rows = document
    elif all(part.keys() == inner.keys() for part in parts) or _are_numbered(inner):
        rows = {i: {name: part.get(i) for name, part in document.items()} for i in inner}
    else:
        return None
    return [{_INDEX: i} | row if with_index else row for i, row in rows.items()]


def _are_numbered(names: dict[str, Any]) -> bool:
    return all(name[:1].isdigit() for name in names)


def _noting_fields(rows: Iterator[Line], columns: list[Column], request: Request) -> Iterator[Line]:
    """Pass the rows on, and add a column for each field as it first comes."""
    known: set[str] = set()
    # A pointer may lead into an array, or be a plain name written as /name.
    sought = {name: field_path(name) for name in request.names}
    for line, row in rows:
        if not row.keys() <= known:
            names = [name for name, _ in leaves(row)]
            names += [name for name, path in sought.items() if look_up(row, path) is not ABSENT]
            for name in dict.fromkeys(name for name in names if name not in known):
                known.add(name)
                if all(column.name != name for column in columns):  # a survey may have added it
                    columns.append(Column(name, name, partial(look_up, path=field_path(name))))
        yield line, row
