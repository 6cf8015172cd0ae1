"""Correlation matrices as heat maps that fit the space, and still read without colour."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from rich.text import Text

from covstream.client.snapshot import Floats
from covstream.view.text import name, number

_LABEL = 12
_CELL = 7
_GAP = 3
_NEUTRAL, _POSITIVE, _NEGATIVE = np.array([(58, 58, 58), (200, 60, 30), (30, 100, 210)])
_LEGEND = "= below -0.6   - below -0.2   . near 0   + above 0.2   # above 0.6"


def heat_maps(
    features: Sequence[str], matrices: Mapping[str, Floats], width: int, height: int
) -> list[Text]:
    """At most `height` lines: the titled matrices side by side, or as many as fit.

    Cells hold figures where there is room, else one sign each. Where even those do not fit, a cell
    stands for a square of features and shows its strongest correlation.
    """
    p = len(features)
    label = min(_LABEL, max(len(name(feature, _LABEL)) for feature in features))
    room = width - label - 1
    group = math.ceil(p / max(1, min(room, height - 2)))
    size = math.ceil(p / group)
    cell = _CELL if size * _CELL <= room else 2 if size * 2 <= room else 1
    if group > 1:
        matrices = {f"{title} (strongest of {group}x{group})": m for title, m in matrices.items()}
    panel = max(size * cell, *map(len, matrices)) + _GAP
    shown = list(matrices.items())[: max(1, (room + _GAP) // panel)]
    names = features[::group]

    def line(first: Text, panels: Sequence[Text]) -> Text:
        first.align("left", label + 1)
        for part in panels[:-1]:
            part.align("left", panel)
        return Text.assemble(first, *panels)

    titles = line(Text(), [Text(title, "bold") for title, _ in shown])
    if cell == _CELL:
        columns = [name(feature, cell - 1) for feature in names]
        for column in columns:
            column.align("right", cell - 1)
        key = line(Text(), [Text(" ").join(columns) for _ in shown])
    else:
        key = Text(_LEGEND, "dim")
    pooled = [_strongest(matrix, group) for _, matrix in shown]
    rows = [
        line(name(feature, label), [_cells(matrix[i], cell) for matrix in pooled])
        for i, feature in enumerate(names)
    ]
    return [titles, key, *rows]


def _strongest(matrix: Floats, group: int) -> Floats:
    """The entry furthest from 0 in each `group` x `group` square, the diagonal aside."""
    if group == 1:
        return matrix
    padded = np.pad(matrix, (0, -len(matrix) % group), constant_values=np.nan)
    np.fill_diagonal(padded, np.nan)
    size = len(padded) // group
    squares = padded.reshape(size, group, size, group)
    high, low = np.fmax.reduce(squares, axis=(1, 3)), np.fmin.reduce(squares, axis=(1, 3))
    return np.asarray(np.where(high >= -low, high, low), float)


def _cells(row: Floats, width: int) -> Text:
    line = Text()
    for r in row:
        if width == _CELL:
            text = f"{number(r, '+.2f'):>{width - 1}} "
        else:
            text = ("?" if math.isnan(r) else "=-.+#"[min(4, int((r + 1) / 0.4))]) * width
        strength = 0 if math.isnan(r) else abs(r)
        colour = _NEUTRAL + strength * ((_POSITIVE if r > 0 else _NEGATIVE) - _NEUTRAL)
        line.append(text, "#ffffff on #{:02x}{:02x}{:02x}".format(*colour.astype(int)))
    return line
