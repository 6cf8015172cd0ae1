"""JSON files: a value on each line, an array of rows of any length, or an object of columns."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from covstream.decode.fields import Entry
from covstream.decode.json.values import (
    ABSENT,
    Path,
    Unusable,
    as_object,
    field_path,
    leaves,
    look_up,
    path_name,
)
from covstream.decode.layout import Layout, follow
from covstream.files.json_values import JsonValues
from covstream.files.options import Request
from covstream.files.table import CHUNK_ROWS, Column, Line, Rows, Table, by_position, in_blocks
from covstream.files.text import Text

_INDEX = "index"


def read_json(text: Text, pieces: Iterator[bytes], request: Request) -> Table:
    columns: list[Column] = []
    rows = _noting_fields(_rows(text, pieces, request), columns, request)
    head = list(islice(rows, CHUNK_ROWS))
    return Table(
        columns,
        Rows(head),
        lambda _: in_blocks(chain(head, rows)),
        may_grow=len(head) == CHUNK_ROWS,
    )


def _layout(request: Request) -> Layout:
    """A worker's, with the columns that are named in place of its fields."""
    options, settings = request.options, request.settings
    return Layout(
        settings.features,
        options.key_column or settings.key_field,
        options.time_column or settings.time_field,
        series_field=options.series_column or settings.series_field,
        value_field=options.value_column or settings.value_field,
        rows_field=settings.rows_field,
        pattern=None if settings.features else settings.feature_pattern or "*",
    )


def _rows(text: Text, pieces: Iterator[bytes], request: Request) -> Iterator[Line]:
    """Each row as an object, or as an Entry. A message that is no row gives an empty object."""
    layout, features = _layout(request), request.features
    path = layout.rows_path
    every = tuple("*" if step.isdecimal() else step for step in path[:-1]) + path[-1:]
    # An outermost array stays whole if a pointer leads into it, or its entries have SenML's bases.
    is_message = "bn" in layout.cues or (bool(path) and (path[0].isdecimal() or path[0] == "*"))
    documents = iter(JsonValues(text, pieces, split=not is_message))
    first = list(islice(documents, 2))
    for line, document in chain(first, documents):
        try:
            entries = layout.entries(document, decode=True)
        except Unusable as error:
            raise text.error(line, error.detail) from None
        if len(first) == len(entries) == 1 and (rows := _whole_table(text, document, request)):
            yield from ((line, row) for row in rows)
            continue
        if every != path and _count(document, every) > _count(document, path):
            text.note(
                f"other rows are passed over; to read all, give --rows-field {path_name(every)}"
            )
        for entry in entries:
            item = entry.item
            is_stray = isinstance(item, list) and item is document and bool(path)
            if is_stray or not item or not isinstance(item, dict | list):
                item = {}
                text.pass_over()
            elif entry.in_order and isinstance(item, list):
                features = features or by_position(len(item))
                if len(item) != len(features):
                    raise text.error(line, f"{len(item)} values for {len(features)} features")
                item = as_object([field_path(name) for name in features], item)
            is_plain = not item or (isinstance(item, dict) and not entry.around)
            yield line, item if is_plain else entry._replace(item=item, in_order=False)


def _count(document: Any, path: Path) -> int:
    return sum(bool(found) for found, *_ in follow(document, path, ()))


def _whole_table(text: Text, document: Any, request: Request) -> list[Any] | None:
    """The rows of a file's only value, if that is a table and not a row."""
    features, rows_field = request.features, request.settings.rows_field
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
    sought = {name: field_path(name) for name in request.names}
    rows_path = field_path(request.settings.rows_field or "")
    for line, row in rows:
        if isinstance(row, Entry) or not row.keys() <= known:
            names = list(_fields(row, rows_path))
            # A pointer may lead into an array, or be a plain name written as /name.
            spelt = {path: name for name, path in sought.items() if _cell(name, row) is not ABSENT}
            names = [name for name in names if name not in known and field_path(name) not in spelt]
            for name in dict.fromkeys([*names, *spelt.values()]):
                if name not in known and all(column.name != name for column in columns):
                    hidden = name.startswith(("../", "@name"))
                    columns.append(Column(name, name, find=partial(_cell, name), hidden=hidden))
                known.add(name)
        yield line, row


def _fields(row: Any, rows_path: Path) -> Iterator[str]:
    """The names of a row's own fields, and of those around it."""
    item, around = (row.item, row.around) if isinstance(row, Entry) else (row, ())
    for depth, place in reversed(list(enumerate([item, *around]))):
        if isinstance(place, list) and (not depth or rows_path[0]):
            flat = (i for i, cell in enumerate(place) if not isinstance(cell, dict | list))
            yield from (f"{'../' * depth or '/'}{i}" for i in flat)
        elif isinstance(place, dict):
            own = {k: v for k, v in place.items() if not depth or not _holds_rows(k, v, rows_path)}
            yield from (name for name, _ in leaves(own))
    yield from row.record if isinstance(row, Entry) else ()


def _holds_rows(name: str, value: Any, rows_path: Path) -> bool:
    is_on_the_way = name in rows_path or rows_path[0] == "*"
    return isinstance(value, list) or (isinstance(value, dict) and is_on_the_way)


def _cell(name: str, row: Any) -> Any:
    return row.find(name) if isinstance(row, Entry) else look_up(row, field_path(name))
