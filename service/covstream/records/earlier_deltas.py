"""Reads the deltas of format versions 1 and 2, which name no features.

Version 1's body is version 2's section `pieces`, whose headers are `_PIECE`. It has only complete
rows, and counts the others. The other sections have the headers `_ITEM`, and these values:

| section               | values                                                                 |
|-----------------------|------------------------------------------------------------------------|
| `readings`            | as in a piece of readings                                              |
| `pairs`               | all rows, each after its time; or NaN, a time and a site's summary     |
| `decayed`, `forecast` | least time, count, and: 0 and rows as above, or 1 and weighted summary |
"""

from collections.abc import Mapping

import numpy as np

from covstream.kernels.jit import Floats
from covstream.kernels.strings import Strings
from covstream.records.pieces import READINGS, ROWS, SUMMARY, Pieces, read_pieces
from covstream.stats.summary import summary_size
from covstream.stats.weighted import WEIGHT

_PIECE = np.dtype([("kind", "u1"), ("count", "<u4"), ("oldest", "<i8"), ("timestamp", "<i8")])
_ITEM = np.dtype([("size", "<u4"), ("timestamp", "<i8"), ("latest", "<i8")])


def earlier_pieces(sections: Mapping[str, memoryview], p: int) -> dict[str, tuple[Strings, Pieces]]:
    """Keys and pieces: under `pieces`, and under the name of each estimator that has its own copy.

    Raises ValueError.
    """
    keys, pieces = read_pieces(sections.get("pieces", b""), _PIECE)
    kinds, counts = pieces.headers["kind"], pieces.headers["count"]
    sizes = [counts * (p + 1), 2 + summary_size(p)]
    pieces.headers["size"] = np.select([kinds == ROWS, kinds == SUMMARY], sizes, p)
    found = {"pieces": (keys, pieces)}
    for name in sections.keys() - {"pieces"}:
        keys, items = read_pieces(sections[name], _ITEM)
        items.headers["oldest"] = items.headers["timestamp"]
        if name == "readings":
            items.headers["kind"], items.headers["count"] = READINGS, items.headers["size"] // 3
            found["pieces"] = keys, items
        elif name == "pairs":
            found["pieces"] = keys, _as_pieces(items, p, weighted=False)
        else:
            found[name.removesuffix(" pairwise")] = keys, _as_pieces(items, p, weighted=True)
    return found


def weighted_piece(item: Floats, latest: float, p: int) -> tuple[int, Floats]:
    """A kind of piece, and its values. A weighted summary becomes a digest."""
    if not item[2]:
        return ROWS, _times_first(item[3:], p)
    return SUMMARY, np.concatenate([[item[0], latest], item[3 + WEIGHT :], item[3:]])


def _as_pieces(items: Pieces, p: int, weighted: bool) -> Pieces:
    pieces = []
    for header, item in items.each():
        if weighted:
            header["kind"], values = weighted_piece(item, header["latest"], p)
        elif np.isnan(item[0]):
            header["kind"], values = SUMMARY, np.append(item[1], item[1:])
        else:
            header["kind"], values = ROWS, _times_first(item, p)
        header["count"] = len(values) // (p + 1) if header["kind"] == ROWS else 1
        pieces.append(values)
    return Pieces.of(items.headers, pieces)


def _times_first(timed_rows: Floats, p: int) -> Floats:
    table = timed_rows.reshape(-1, p + 1)
    return np.append(table[:, 0], table[:, 1:])
