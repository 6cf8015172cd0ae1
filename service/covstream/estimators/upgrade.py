"""Reads a stream's checkpoint of any version. Those of versions 1 and 2 become version 3's.

Their section `stream`, which is all that version 1 has, is a `_HEAD`, each feature's missing count
(i64), the summaries' places (i64), and the summaries. Place -1 - i is place i in the ring of panes.
An entry of a row buffer has minus its number of rows where n would be.

With pairwise entries, that section has only the complete rows. The section `pairs` is a MessagePack
array of the same for each entry, as a stream of two features, and lastly for the rows that have any
feature. The names of the other sections then have the word `pairwise`.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from covstream.estimators import decayed
from covstream.estimators.forecast import periods
from covstream.estimators.moments.buffer import rows_per_entry
from covstream.estimators.moments.estimator import Moments, Saved
from covstream.estimators.moments.fold import COUNTERS
from covstream.estimators.pairwise.blocks import PairBlocks, add_rows, close_blocks
from covstream.estimators.pairwise.summaries import PAIR, Scratch
from covstream.estimators.window.panes import CLOCK, PANES, pane_of
from covstream.eventtime.timeline import Timeline
from covstream.kernels.jit import Floats, Ints
from covstream.records.checkpoint import STREAM_SECTION, Checkpoint, Shape, decode_checkpoint
from covstream.records.earlier_deltas import weighted_piece
from covstream.records.envelope import Corrupt, Unpacker, packed
from covstream.records.pieces import NEVER, ROWS
from covstream.stats.summary import summary_size
from covstream.stats.tracking import FORECAST, RADIUS, TALLY
from covstream.stats.weighted import WEIGHT

_FIELDS = "next_offset last_seen window count n skipped late earliest latest unplaced"
_HEAD = np.dtype([(name, "<i8") for name in _FIELDS.split()])


class _Stream(NamedTuple):
    head: np.void
    moments: Saved
    ring: Ints
    panes: Floats


def read_checkpoint(chunks: list[bytes], shape: Shape) -> Checkpoint:
    """Raises Corrupt or TooNew."""
    found = decode_checkpoint(chunks)
    try:
        return found if isinstance(found, Checkpoint) else _upgraded(found, shape)
    except (ValueError, IndexError, msgspec.DecodeError) as error:
        wanted = f"{len(shape.features)} features in {shape.blocks} blocks"
        raise Corrupt(f"it does not hold {wanted}: {error}") from None


def _upgraded(old: dict[str, bytes], shape: Shape) -> Checkpoint:
    p = len(shape.features)
    first = clock = _stream(old.pop(STREAM_SECTION, b""), p, shape.blocks)
    moments, panes, pairwise = first.moments.pack(), first.panes, "pairs" in old
    if pairwise:
        bodies = msgspec.msgpack.decode(old.pop("pairs"), type=list[bytes])
        *pairs, clock = (_stream(body, 2, shape.blocks) for body in bodies)
        counters = clock.moments.counters
        counters["skipped"] = first.head["skipped"] + first.head["n"] - counters["n"]
        moments = first.moments._replace(counters=counters).without_blocks().pack()
        moments += _pair_blocks([pair.moments for pair in pairs], shape).pack()
        panes = np.stack([_panes_beside(pair, clock) for pair in (*pairs, clock)], axis=1)
    sections = {Moments.name: moments}
    if clock.head["window"]:
        times = np.array(clock.head[list(CLOCK.names or ())].item())
        ring = np.int64(len(clock.ring)), clock.ring
        sections[f"window {clock.head['window']}"] = packed(times, *ring, np.int64(pairwise), panes)
    for name, content in old.items():
        sections[name.replace(" pairwise", "")] = _section(name, content, p, pairwise)
    return Checkpoint(
        int(first.head["next_offset"]), int(first.head["last_seen"]), shape.features, sections
    )


def _stream(body: bytes, p: int, blocks: int) -> _Stream:
    section = Unpacker(body)
    (head,), missing = section.take(_HEAD, 1), section.take("<i8", p)
    places = section.take("<i8", head["count"])
    summaries = section.take("<f8", len(places), summary_size(p))
    if section or places.max(initial=0) > blocks:
        raise ValueError("there is more")
    own, buffered = places >= 0, head["n"] * (summaries[:, 0] < 0).any()
    rows = summaries[own, 1 : 1 + rows_per_entry(p) * p].reshape(-1, p)[:buffered]
    counters = np.void((*head[["n", "skipped", "earliest", "latest"]].item(), buffered), COUNTERS)
    in_blocks = own & (buffered == 0)
    moments = Saved(counters, missing, places[in_blocks], summaries[in_blocks], rows)
    return _Stream(head, moments, -1 - places[~own], summaries[~own])


def _pair_blocks(pairs: list[Saved], shape: Shape) -> PairBlocks:
    by_place = np.zeros((shape.blocks + 1, len(pairs), PAIR))
    for entry, pair in enumerate(pairs):
        by_place[pair.places, entry] = pair.summaries
    heads, closed = blocks = PairBlocks.empty(len(shape.features), shape.blocks)
    for summaries in by_place[1:]:
        heads[:, -PAIR:] = summaries
        close_blocks(heads, closed, True)
    heads[:, -PAIR:] = by_place[0]
    for entry, pair in enumerate(pairs):
        if len(pair.rows):
            alone = PairBlocks.empty(2, shape.blocks)
            add_rows(*alone, pair.rows.copy(), 0, Scratch.of(2))
            heads[entry], closed[entry] = alone.heads[1], alone.closed[1]
    return blocks


def _panes_beside(pair: _Stream, clock: _Stream) -> Floats:
    """A pair's summary for each of the stream's panes. Its own window may have stood still."""
    own, newest = (pane_of(int(s.head["latest"]), int(s.head["window"])) for s in (pair, clock))
    current = own - (own - pair.ring) % PANES > newest - PANES
    ring = np.zeros((PANES, PAIR))
    ring[pair.ring[current]] = pair.panes[current]
    return ring[clock.ring]


def _section(name: str, content: bytes, p: int, pairwise: bool) -> bytes:
    section, entries = Unpacker(content), p * (p + 1) // 2
    if name.startswith("decayed"):
        clock = np.void((section.number(), NEVER, 0), decayed.CLOCK)
        return packed(clock, np.int64(pairwise)) + section.rest()
    if not name.startswith("forecast"):
        return content
    if name.endswith("waiting"):
        return _waiting(content, p)
    sizes = (periods.STREAM, 1), (FORECAST, entries), (RADIUS, 2 * entries), (TALLY, 2)
    tables = [section.take(dtype, count) for dtype, count in sizes]
    groups, size = (entries + 1, WEIGHT + PAIR) if pairwise else (1, WEIGHT + summary_size(p))
    numbers = section.take("<i8", len(section.rest()) // (8 + 8 * groups * size))
    summaries = section.take("<f8", len(numbers), groups, size)[..., WEIGHT:]
    return packed(*tables, np.int64(len(numbers)), numbers, np.int64(pairwise), summaries)


def _waiting(content: bytes, p: int) -> bytes:
    """As `covstream.pipeline.waiting` holds them."""

    def rewrite(old: Floats) -> Floats:
        kind, values = weighted_piece(old, old[0], p)
        return np.append(old[1], values) if kind == ROWS else np.append(0, values[: 2 + size])

    timeline, size = Timeline(0, 0), summary_size(p)
    timeline.resize(1)
    timeline.load(0, content)
    return timeline.save(0, rewrite)
