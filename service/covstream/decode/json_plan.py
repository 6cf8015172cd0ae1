"""Sets the JSON scanner up for a layout."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from covstream.decode import json_scanner as scanner
from covstream.decode.found import Found
from covstream.decode.json_scanner import ARRAY, OBJECT, OUTER, ROW, ROWS, SCALAR, Plan, scan_json
from covstream.decode.json_values import ABSENT, Path, Unusable, field_path, parse_json
from covstream.decode.layout import Layout, Types
from covstream.kernels.jit import Ints
from covstream.kernels.scanning import PADDING, Text

_LEVELS = 64  # deeper values are left to the careful reader


class _Tree:
    """The wanted fields, as each node's steps down and its marks."""

    def __init__(self) -> None:
        self.steps: list[dict[str, int]] = [{} for _ in range(OUTER + 1)]
        self.marks: dict[tuple[str, int], int] = {}

    def node(self, node: int, path: Path) -> int:
        for step in path:
            node = self.steps[node].setdefault(step, len(self.steps))
            if node == len(self.steps):
                self.steps.append({})
        return node

    def mark(self, kind: str, root: int, paths: Sequence[Path]) -> None:
        for number, path in enumerate(paths):
            if self.marks.setdefault((kind, self.node(root, path)), number) != number:
                raise ValueError(f"{path} has two uses")

    def arrays(self, names: bytearray) -> tuple[Any, Any]:
        """The nodes and edges. Their names are added to `names`."""
        nodes = np.zeros(len(self.steps), scanner.NODE)
        edges: list[tuple[int, int, int, int]] = []
        nodes["column"] = nodes["label"] = -1
        for (kind, node), number in self.marks.items():
            nodes[kind][node] = number
        for node, steps in enumerate(self.steps):
            nodes["first_edge"][node] = len(edges)
            for step, child in steps.items():
                index = int(step) if step.isdecimal() else -1
                if index > 2**31 or (index >= 0 and str(index) != step):
                    raise ValueError(f"{step} is an odd index")
                for spelling in {json.dumps(step), json.dumps(step, ensure_ascii=False)}:
                    name = spelling[1:].encode()
                    edges.append((len(names), len(name), index, child))
                    names += name
            nodes["end_edge"][node] = len(edges)
        return nodes, np.array(edges, scanner.EDGE)


def _tree(layout: Layout, labels: Sequence[Path]) -> tuple[_Tree, int]:
    """The tree and its root."""
    tree, is_long = _Tree(), layout.series_field is not None
    for root in (OBJECT, ARRAY) if is_long else (OBJECT,):
        tree.mark("column", root, layout.paths)
        tree.mark("label", root, labels)
    if not is_long:
        tree.mark("column", ARRAY, [(str(k),) for k in range(len(layout.paths))])
        tree.marks["length", ARRAY] = len(layout.paths)
    if layout.rows_field is None:
        tree.mark("column", SCALAR, [()] if is_long else [])
        return tree, ROWS
    tree.mark("label", OUTER, labels)
    path = field_path(layout.rows_field)
    tree.steps[tree.node(OUTER, path[:-1])][path[-1]] = ROWS
    return tree, OUTER


def _payload_tree(layout: Layout, labels: Sequence[Path]) -> tuple[_Tree, int]:
    """For fields that are named from outside the envelope, as /payload/temp is."""
    if layout.rows_field or any(path[0] != "payload" or not path[1:] for path in layout.paths):
        raise ValueError("not all within the payload")
    tree = _Tree()
    tree.mark("column", OBJECT, [path[1:] for path in layout.paths])
    for number, path in enumerate(labels):
        if path[0] == "payload" or path in layout.marks:
            tree.marks["label", tree.node(OBJECT, path[path[0] == "payload" :])] = number
    return tree, ROW


def _parsed(span: bytes) -> Any:
    with suppress(Unusable):
        return parse_json(span) if span else ABSENT
    return None


class JsonScanner:
    """A `Scanner` of the values that start with a frame, an envelope's opening, both or neither."""

    def __init__(
        self, layout: Layout, labels: Sequence[Path], prefix: bytes, envelope: Types | None
    ) -> None:
        build = _payload_tree if envelope and layout.names_payload else _tree
        tree, root = build(layout, labels)
        self._types = envelope or layout.plain_types
        nodes, edges = tree.arrays(names := bytearray(prefix))
        self._plan = Plan(
            nodes,
            edges,
            np.frombuffer(names + PADDING, np.uint8),
            root,
            prefix=len(prefix),
            enveloped=envelope is not None,
            numerals=not self._types.decimals,
            levels=np.zeros(_LEVELS, scanner.LEVEL),
            guesses=np.zeros(scanner.SLOTS_A_NODE * (len(nodes) + 4), scanner.GUESS),
        )

    def scan(self, text: Text, ends: Ints, sizes: Ints, found: Found) -> int:
        # Both hold places in the last batch's text.
        self._plan.guesses["context"] = self._plan.nodes["seen_in"] = -1
        return scan_json(text, ends, sizes, self._plan, found)

    def labels(self, joined: bytes, which: range) -> list[Any]:
        return [_parsed(span) for span in joined.split(b"\0")]

    def times(self, text: Text, starts: Ints, ends: Ints) -> Ints:
        return self._types.times.read_spans(text, starts, ends, _parsed, quoted=True)
