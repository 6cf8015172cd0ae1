"""Reads ordinary JSON values in bulk: rows of plain numbers with every feature, singly or batched.

Whatever it leaves goes to `json_values`, which would read what it takes in just the same way.
"""

from collections.abc import Callable, Sequence
from itertools import chain, compress
from operator import attrgetter
from types import GenericAlias
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from covstream.decode.json_flat import FlatObjects
from covstream.decode.json_values import MAX_BATCH_ROWS, Path, field_path, stream_key
from covstream.decode.layout import Layout
from covstream.decode.times import parse_time
from covstream.kernels.jit import Ints

_PACKED_FLOAT = 9  # MessagePack writes a tag, then eight big-endian bytes


class PlainRows(NamedTuple):
    """Run i is the next `counts[i]` rows, from value `taken[i]`; a value is taken whole or not.

    Each run has a key and an event time where the payload gives them.
    """

    taken: Ints
    counts: Ints
    rows: NDArray[np.float64]
    keys: list[bytes] | None = None
    event_times: list[int] | None = None


Reader = Callable[[Sequence[bytes]], PlainRows]


class _Shape(NamedTuple):
    """The type that one row decodes to, and how to get at its parts."""

    kind: Any
    features: Callable[[Any], tuple[float, ...]] | None = None
    key: Callable[[Any], Any] | None = None
    time: Callable[[Any], Any] | None = None


def flat_reader(layout: Layout) -> FlatObjects | None:
    """The fastest reader, for flat objects; None where the layout needs more than it can do."""
    if layout.key_field or layout.time_field or any(len(path) > 1 for path in layout.paths):
        return None
    try:
        return FlatObjects([name for (name,) in layout.paths])
    except ValueError:
        return None


def readers(layout: Layout) -> list[Reader]:
    """One reader for each ordinary shape of value: objects, arrays, and batches of either."""
    p = len(layout.paths)
    shapes = [_object_shape(layout), _Shape(GenericAlias(tuple, (float,) * p))]
    return [_reader(shape, p, batched) for batched in (False, True) for shape in shapes if shape]


def _object_shape(layout: Layout) -> _Shape | None:
    """None if the names rule it out."""
    p = len(layout.paths)
    fields: list[tuple[Path, Any]] = [(path, float) for path in layout.paths]
    if layout.key_field:
        fields.append((field_path(layout.key_field), str | int))
    if layout.time_field:
        fields.append((field_path(layout.time_field), str | int | float))
    try:
        kind, attributes = _struct(fields)
    except ValueError:
        return None
    if len(fields) == p and all(len(path) == 1 for path in layout.paths):
        return _Shape(kind, msgspec.structs.astuple)
    return _Shape(
        kind,
        attrgetter(*attributes[:p], attributes[0]),  # one extra, to be a tuple even when p is 1
        attrgetter(attributes[p]) if layout.key_field else None,
        attrgetter(attributes[-1]) if layout.time_field else None,
    )


def _struct(fields: list[tuple[Path, Any]]) -> tuple[Any, list[str]]:
    """A Struct type for (path, type) fields, and each one's dotted attribute.

    Raises ValueError if one path lies on another, or msgspec cannot match a name.
    """
    by_name: dict[str, list[int]] = {}
    for i, (path, _) in enumerate(fields):
        by_name.setdefault(path[0], []).append(i)
    members: list[tuple[str, Any, Any]] = []
    attributes = [""] * len(fields)
    for name, group in by_name.items():
        member = f"f{len(members)}"
        below = [(fields[i][0][1:], fields[i][1]) for i in group]
        if all(path for path, _ in below):
            kind, inner = _struct(below)
            for i, attribute in zip(group, inner, strict=True):
                attributes[i] = f"{member}.{attribute}"
        elif len(group) == 1:
            kind, attributes[group[0]] = below[0][1], member
        else:
            raise ValueError(name)
        members.append((member, kind, msgspec.field(name=name)))
    return msgspec.defstruct("Fields", members, gc=False), attributes


def _reader(shape: _Shape, p: int, batched: bool) -> Reader:
    decode = msgspec.json.Decoder(GenericAlias(list, shape.kind) if batched else shape.kind).decode

    def read(values: Sequence[bytes]) -> PlainRows:
        items, failed = attempt_each(decode, values)
        taken = np.delete(np.arange(len(values)), failed)
        counts = np.ones(len(taken), np.int64)
        if batched:
            counts = np.fromiter(map(len, items), np.int64, len(items))
            allowed = (counts > 0) & (counts <= MAX_BATCH_ROWS)
            taken, counts = taken[allowed], counts[allowed]
            items = list(chain.from_iterable(compress(items, allowed)))
        keys = times = None
        if shape.key or shape.time:
            taken = np.repeat(taken, counts)
            keys, times, bad = _labels(shape, items)
            if bad:
                kept = np.flatnonzero(~np.isin(taken, taken[bad]))
                taken, items = taken[kept], [items[i] for i in kept.tolist()]
                keys, times, _ = _labels(shape, items)
            counts = np.ones(len(taken), np.int64)
        rows = _matrix(list(map(shape.features, items)) if shape.features else items, p)
        return PlainRows(taken, counts, rows, keys, times)

    return read


def _labels(shape: _Shape, items: list[Any]) -> tuple[Any, Any, list[int]]:
    """The items' keys and event times, which hold only if the list of bad items is empty."""
    keys = times = None
    bad: list[int] = []
    if shape.key:
        found = list(map(shape.key, items))
        known = dict(attempt_each(lambda key: (key, stream_key(key, "")), list(set(found)))[0])
        keys, bad = attempt_each(known.__getitem__, found)
    if shape.time:
        times, untimed = attempt_each(parse_time, list(map(shape.time, items)))
        bad += untimed
    return keys, times, bad


def attempt_each(
    convert: Callable[[Any], Any], values: Sequence[Any]
) -> tuple[list[Any], list[int]]:
    """The results for the values that convert, and the positions of those that raise."""
    results: list[Any] = []
    failed: list[int] = []
    remaining = map(convert, values)
    while len(results) + len(failed) < len(values):
        try:
            results.extend(remaining)
        except Exception:  # the careful reader finds out what is wrong
            failed.append(len(results) + len(failed))
    return results, failed


def _matrix(rows: list[tuple[float, ...]], p: int) -> NDArray[np.float64]:
    """The first p floats of equally long tuples, by way of MessagePack, which beats np.array."""
    if not rows:
        return np.empty((0, p))
    packed = msgspec.msgpack.encode(rows)
    stride = len(msgspec.msgpack.encode(rows[0]))
    first = len(packed) - (len(rows) - 1) * stride - len(rows[0]) * _PACKED_FLOAT + 1
    view = np.ndarray((len(rows), p), ">f8", packed, first, (stride, _PACKED_FLOAT))
    return view.astype(np.float64, order="C")
