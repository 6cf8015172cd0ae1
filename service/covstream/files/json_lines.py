"""JSON Lines: each line is what an input record's value could be."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

from covstream.decode.json_values import (
    ABSENT,
    Unusable,
    as_object,
    field_path,
    leaves,
    look_up,
    parse_json,
)
from covstream.decode.layout import Layout
from covstream.files.table import CHUNK_ROWS, Column, Line, Table, by_position
from covstream.files.text import Text


def is_json(head: list[str]) -> bool:
    """Whether a file's first lines are meant as JSON. A header such as `[m/s]` is not."""
    for compact in ("".join(line[:200].split()) for line in head):
        if compact in ("{", "[") or compact.startswith(('{"', "[{", "[[")):
            return True
    try:
        return bool(head) and isinstance(parse_json(head[0].encode()), dict | list)
    except Unusable:
        return False


def read_json_lines(
    text: Text, lines: Iterator[str], features: Sequence[str], wanted: Sequence[str]
) -> Table:
    """`wanted` are all the field names that the user gave."""
    rows = _objects(text, lines, features)
    first = list(islice(rows, CHUNK_ROWS))
    names = dict.fromkeys(name for _, row in first for name, _ in leaves(row))
    for name in wanted:  # a pointer may lead into an array, or be a plain name written as /name
        if any(look_up(row, field_path(name)) is not ABSENT for _, row in first):
            names[name] = None
    columns = [Column(name, name, partial(look_up, path=field_path(name))) for name in names]
    return Table(columns, first, rows)


def _objects(text: Text, lines: Iterator[str], features: Sequence[str]) -> Iterator[Line]:
    """Each row as an object, with an array's values named by the features."""
    layout = Layout(features, None, None)
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            items = layout.items(parse_json(line.encode()))
        except Unusable as error:
            raise text.error(number, f"{error.detail}; write one JSON value a line") from None
        for item in items:
            if isinstance(item, list):
                features = features or by_position(len(item))
                if len(item) != len(features):
                    raise text.error(number, f"{len(item)} values for {len(features)} features")
                yield number, as_object([field_path(name) for name in features], item)
            elif isinstance(item, dict):
                yield number, item
            else:
                raise text.error(number, "not a JSON object or array")
