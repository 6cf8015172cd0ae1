"""Correlation matrices as heat maps that fit the space, and still read without colour."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from rich.text import Text

from covstream.client.snapshot import Floats
from covstream.terminal.text import name, number, one_line

_LABEL = 12
_FIGURES = 6  # the least width of a cell that holds one
_GAP = 3
_NEUTRAL, _POSITIVE, _NEGATIVE = np.array([(58, 58, 58), (200, 60, 30), (30, 100, 210)])
_LEGEND = "= below -.6  - below -.2  . near 0  + above .2  # above .6"


def heat_maps(
    features: Sequence[str], matrices: Mapping[str, Floats], width: int, height: int
) -> list[Text]:
    """At most `height` lines: the titled matrices side by side, and in bands where there is room.

    Cells hold figures where those fit, else one sign each. Where even those do not fit, a cell
    stands for a square of features and shows its strongest correlation.
    """
    label = max(name(feature, _LABEL).cell_len for feature in features)
    room = width - label - 1
    for group, cell in _densities(len(features), label):
        size = math.ceil(len(features) / group)
        panel = max(size * cell, *map(len, matrices)) + _GAP
        across = (room + _GAP) // panel
        if across and math.ceil(len(matrices) / across) * (size + 2) <= height:
            break
    titled = [(title, _strongest(matrix, group)) for title, matrix in matrices.items()]
    across, names = max(1, across), features[::group]

    def line(first: Text, panels: Sequence[Text]) -> Text:
        first.align("left", label + 1)
        for part in panels[:-1]:
            part.align("left", panel)
        return Text.assemble(first, *panels)

    lines = []
    for at in range(0, len(titled), across):
        band = titled[at : at + across]
        lines.append(line(Text(), [Text(title, "bold") for title, _ in band]))
        if cell >= _FIGURES:
            columns = [name(feature, cell - 1) for feature in names]
            for column in columns:
                column.align("right", cell - 1)
            lines.append(line(Text(), [Text(" ").join(columns) for _ in band]))
        lines += (
            line(name(feature, label), [_cells(matrix[i], cell) for _, matrix in band])
            for i, feature in enumerate(names)
        )
    if cell < _FIGURES:
        pooling = f"; strongest of {group}x{group}" if group > 1 else ""
        lines.append(one_line(Text(_LEGEND + pooling, "dim"), width))
    return lines[:height]


def _densities(p: int, label: int) -> Iterator[tuple[int, int]]:
    """The features that a cell stands for, and its width, from the easiest to read."""
    yield from ((1, cell) for cell in range(max(label, _FIGURES) + 1, _FIGURES - 1, -1))
    yield from ((group, cell) for group in range(1, p + 1) for cell in (2, 1))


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
        if width >= _FIGURES:
            text = f"{number(r, '+.2f'):>{width - 1}} "
        else:
            text = ("?" if math.isnan(r) else "=-.+#"[min(4, int((r + 1) / 0.4))]) * width
        strength = 0 if math.isnan(r) else abs(r)
        colour = _NEUTRAL + strength * ((_POSITIVE if r > 0 else _NEGATIVE) - _NEUTRAL)
        line.append(text, "#ffffff on #{:02x}{:02x}{:02x}".format(*colour.astype(int)))
    return line
