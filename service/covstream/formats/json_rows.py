"""Reads ordinary JSON values, one row each, with no Python code run for each value.

Whatever it leaves goes to `json_values`, which would read what it takes in just the same way.
"""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from covstream.formats.json_values import Layout, Path, field_path, stream_key
from covstream.formats.times import parse_time

_PACKED_FLOAT = 9  # MessagePack writes a tag, then eight big-endian bytes


class PlainRows(NamedTuple):
    """Row i is from value `taken[i]`. Keys and times are None unless the payload gives them."""

    taken: NDArray[np.int64]
    rows: NDArray[np.float64]
    keys: list[bytes] | None = None
    event_times: list[int] | None = None


Reader = Callable[[Sequence[bytes]], PlainRows]


def array_reader(p: int) -> Reader:
    """Takes the arrays of p numbers."""
    decode = msgspec.json.Decoder(tuple.__class_getitem__((float,) * p)).decode

    def read(values: Sequence[bytes]) -> PlainRows:
        rows, taken = _map(decode, values, (0.0,) * p)
        return _only(taken, _matrix(rows, p))

    return read


def object_reader(layout: Layout) -> Reader | None:
    """Takes the objects whose features are numbers or absent; None if the names rule that out."""
    p, key_field, time_field = len(layout.paths), layout.key_field, layout.time_field
    fields: list[tuple[Path, Any, Any]] = [(path, float, math.nan) for path in layout.paths]
    if key_field is not None:
        fields.append((field_path(key_field), str | int | None, None))
    if time_field is not None:
        fields.append((field_path(time_field), str | int | float | None, None))
    try:
        kind, attributes = _struct(fields)
    except ValueError:
        return None
    decode, blank = msgspec.json.Decoder(kind).decode, kind()
    # The extra attribute makes the result a tuple even when p is 1.
    features: Callable[[Any], tuple[float, ...]] = attrgetter(*attributes[:p], attributes[0])
    if len(fields) == p and all(len(path) == 1 for path in layout.paths):
        features = msgspec.structs.astuple

    def read(values: Sequence[bytes]) -> PlainRows:
        objects, _ = _map(decode, values, blank)
        rows = _matrix(list(map(features, objects)), p)
        taken = ~np.isnan(rows[:, 0])
        taken[~taken] = ~np.isnan(rows[~taken]).all(axis=1)
        keys = times = None
        if key_field is not None:
            found = list(map(attrgetter(attributes[p]), objects))
            distinct = list(set(found))
            encoded, _ = _map(lambda key: stream_key(key, key_field), distinct, b"")
            keys = list(map(dict(zip(distinct, encoded, strict=True)).__getitem__, found))
            taken &= np.fromiter(map(bool, keys), bool, len(keys))
        if time_field is not None:
            times, timed = _map(parse_time, list(map(attrgetter(attributes[-1]), objects)), 0)
            taken &= timed
        return _only(taken, rows, keys, times)

    return read


def _struct(fields: list[tuple[Path, Any, Any]]) -> tuple[Any, list[str]]:
    """A Struct type for (path, type, default) fields, and each one's dotted attribute.

    Raises ValueError if one path lies on another, or msgspec cannot match a name.
    """
    by_name: dict[str, list[int]] = {}
    for i, (path, _, _) in enumerate(fields):
        by_name.setdefault(path[0], []).append(i)
    members: list[tuple[str, Any, Any]] = []
    attributes = [""] * len(fields)
    for name, group in by_name.items():
        member = f"f{len(members)}"
        below = [(fields[i][0][1:], *fields[i][1:]) for i in group]
        if all(path for path, _, _ in below):
            kind, inner = _struct(below)
            members.append((member, kind, msgspec.field(default_factory=kind, name=name)))
            for i, attribute in zip(group, inner, strict=True):
                attributes[i] = f"{member}.{attribute}"
        elif len(group) == 1:
            members.append((member, below[0][1], msgspec.field(default=below[0][2], name=name)))
            attributes[group[0]] = member
        else:
            raise ValueError(name)
    return msgspec.defstruct("Fields", members, gc=False), attributes


def _map(
    convert: Callable[[Any], Any], values: Sequence[Any], blank: Any
) -> tuple[list[Any], NDArray[np.bool_]]:
    """Convert each value, with `blank` where that raises; also which ones did not raise."""
    results: list[Any] = []
    converted = np.ones(len(values), bool)
    remaining = map(convert, values)
    while len(results) < len(values):
        try:
            results.extend(remaining)
        except Exception:  # the careful reader finds out what is wrong
            converted[len(results)] = False
            results.append(blank)
    return results, converted


def _matrix(rows: list[tuple[float, ...]], p: int) -> NDArray[np.float64]:
    """The first p floats of equally long tuples, by way of MessagePack, which beats np.array."""
    if not rows:
        return np.empty((0, p))
    packed = msgspec.msgpack.encode(rows)
    stride = len(msgspec.msgpack.encode(rows[0]))
    first = len(packed) - (len(rows) - 1) * stride - len(rows[0]) * _PACKED_FLOAT + 1
    view = np.ndarray((len(rows), p), ">f8", packed, first, (stride, _PACKED_FLOAT))
    return view.astype(np.float64, order="C")


def _only(
    wanted: NDArray[np.bool_],
    rows: NDArray[np.float64],
    keys: list[bytes] | None = None,
    times: list[int] | None = None,
) -> PlainRows:
    taken = np.flatnonzero(wanted)
    if len(taken) == len(rows):
        return PlainRows(taken, rows, keys, times)
    kept = taken.tolist()
    keys, times = keys and [keys[i] for i in kept], times and [times[i] for i in kept]
    return PlainRows(taken, rows[taken], keys, times)
