"""One stream's scorer as bytes, which are a section of its checkpoint.

They are its row of each table of `Streams` but the ring; its row of each table of `Models`, twice
during an episode; and the ring's scores, oldest first. A matrix is its upper triangle, row by row.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Ints
from covstream.stats.anomaly.state import Models, Streams
from covstream.stats.summary import unpack_triangle

_SCORE = np.dtype("<f4")


def save(streams: Streams, models: Models, slot: int) -> bytes:
    parts = []
    for row, matrices in _rows(streams, models, slot):
        parts.append(
            row.reshape(len(row), -1).take(_triangle(row.shape[1]), 1) if matrices else row
        )
    stream, ring = streams.heads[slot], streams.scores[slot]
    latest = np.arange(stream["next_score"] - stream["scores"], stream["next_score"])
    return b"".join(part.tobytes() for part in [*parts, ring[latest].astype(_SCORE)])


def load(streams: Streams, models: Models, slot: int, saved: bytes) -> None:
    """Fill a cleared slot. If its ring is shorter than the saved one, it gets the latest scores."""
    at = 0
    for row, matrices in _rows(streams, models, slot):
        shape = (len(row), len(_triangle(row.shape[1]))) if matrices else row.shape
        values = np.ndarray(shape, row.dtype, saved, at)
        row[:] = unpack_triangle(values, row.shape[1]) if matrices else values
        at += values.nbytes
    stream, ring = streams.heads[slot], streams.scores[slot]
    scores = np.frombuffer(saved, _SCORE, offset=at)[-len(ring) :]
    ring[: len(scores)] = scores
    stream["scores"], stream["next_score"] = len(scores), len(scores) % len(ring)


def selected(streams: Streams, models: Models, slot: int, columns: Ints) -> tuple[Streams, Models]:
    """A slot alone. Its feature i is old feature `columns[i]`, or is new if that is -1."""
    p = streams.sensors.shape[1]
    both = np.append(columns, np.where(columns < 0, -1, columns + p))
    stream = Streams._make(table[slot : slot + 1] for table in streams)
    model = Models._make(table[2 * slot : 2 * slot + 2] for table in models)
    heads = model.heads.copy()
    heads["stale"] |= np.count_nonzero(columns >= 0) < p  # the inverses are those of all features
    stream = stream._replace(
        sensors=_take(stream.sensors, columns, 1),
        runs=_take(stream.runs, columns, 1),
        blame=_take(stream.blame, columns, 1),
    )
    return stream, model._replace(
        heads=heads,
        columns=_take(model.columns, both, 1),
        features=_take(model.features, columns, 1),
        usual_features=_take(model.usual_features, columns, 1),
        first_values=_take(model.first_values, columns, 1),
        joint=_take(model.joint, both, 2, 3),
        single=_take(model.single, columns, 2, 3),
    )


def _take(table: NDArray[Any], columns: Ints, *axes: int) -> NDArray[Any]:
    for axis in axes:
        table = table.take(columns, axis)
        np.moveaxis(table, axis, 0)[columns < 0] = 0
    return table


def _rows(streams: Streams, models: Models, slot: int) -> Iterator[tuple[NDArray[Any], bool]]:
    """A view of each saved row, and whether it holds matrices. The head says how many follow."""
    for table in streams[:-1]:
        yield table[slot : slot + 1], False
    for m in range(2 * slot, 2 * slot + (2 if streams.heads[slot]["age"] else 1)):
        for of_models in models[:-2]:
            yield of_models[m : m + 1], False
        yield models.joint[m], True
        yield models.single[m], True


@lru_cache(16)
def _triangle(n: int) -> Ints:
    """The flat indices of an n x n matrix's upper triangle."""
    return np.flatnonzero(np.triu(np.ones((n, n))))
