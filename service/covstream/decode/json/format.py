"""JSON as a format: its documents, and its scanner as set up for a layout."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from covstream.decode.field_types import Types
from covstream.decode.fields import Field
from covstream.decode.json import connect, scanner
from covstream.decode.json.members import Notes
from covstream.decode.json.scanner import ARRAY, OBJECT, OUTER, ROW, ROWS, SCALAR, Plan, scan_json
from covstream.decode.json.values import ABSENT, Path, Unusable, parse_json
from covstream.decode.layout import Layout
from covstream.decode.scanning.found import Found
from covstream.decode.scanning.labels import Labels
from covstream.decode.scanning.scanner import Members
from covstream.kernels.jit import Ints
from covstream.kernels.scanning import PADDING, Text
from covstream.records.messages import MAX_NAME_BYTES

_LEVELS = 64  # deeper values are left to the careful reader
_FEWEST_SPELLINGS, _MOST_SPELLINGS = 64, 4096
_LEAST_MEMBER_BYTES = len('"":0')


def _spellings(name: str) -> set[bytes]:
    """The usual ways to write a name, in its quotes."""
    return {json.dumps(name, ensure_ascii=escaped).encode() for escaped in (False, True)}


class _Tree:
    """The wanted fields, as each node's steps down and its uses."""

    def __init__(self) -> None:
        self.steps: list[dict[str, int]] = [{} for _ in range(OUTER + 1)]
        self.uses: dict[tuple[str, int], int] = {}
        self.root, self.noted = ROWS, -1

    def node(self, node: int, path: Path) -> int:
        for step in path:
            node = self.steps[node].setdefault(step, len(self.steps))
            if node == len(self.steps):
                self.steps.append({})
        return node

    def use(self, kind: str, root: int, paths: Iterable[tuple[int, Path]]) -> None:
        for number, path in paths:
            if self.uses.setdefault((kind, self.node(root, path)), number) != number:
                raise ValueError(f"{path} has two uses")

    def arrays(self, names: bytearray) -> tuple[Any, Any]:
        """The nodes and edges. Their names are added to `names`."""
        nodes = np.zeros(len(self.steps), scanner.NODE)
        edges: list[tuple[int, int, int, int]] = []
        nodes["column"] = nodes["label"] = -1
        for (kind, node), number in self.uses.items():
            nodes[kind][node] = number
        for node, steps in enumerate(self.steps):
            nodes["first_edge"][node] = len(edges)
            for step, child in steps.items():
                index = int(step) if step.isdecimal() else -1
                if index > 2**31 or (index >= 0 and str(index) != step):
                    raise ValueError(f"{step} is an odd index")
                for spelling in _spellings(step):
                    edges.append((len(names), len(spelling) - 1, index, child))
                    names += spelling[1:]
            nodes["end_edge"][node] = len(edges)
        return nodes, np.array(edges, scanner.EDGE)


def _tree(layout: Layout, labels: Sequence[Field]) -> _Tree:
    tree, is_long = _Tree(), layout.series_field is not None
    by_position = is_long or layout.by_position
    for root in (OBJECT, ARRAY) if by_position else (OBJECT,):
        tree.use("column", root, enumerate(layout.paths))
        tree.use("label", root, ((k, f.path) for k, f in enumerate(labels) if not f.outward))
    if not by_position:
        tree.use("column", ARRAY, ((k, (str(k),)) for k in range(len(layout.paths))))
        tree.uses["length", ARRAY] = len(layout.paths)
    if layout.discovery:
        tree.noted = tree.node(OBJECT, layout.discovery.root)
    if layout.rows_path:
        tree.root = OUTER
        tree.use("label", OUTER, enumerate(field.path for field in labels))
        tree.steps[tree.node(OUTER, layout.rows_path[:-1])][layout.rows_path[-1]] = ROWS
    elif is_long:
        tree.use("column", SCALAR, [(0, ())])
    return tree


def _payload_tree(layout: Layout, labels: Sequence[Field]) -> _Tree:
    """For fields that are named from outside the envelope, as /payload/temp is."""
    paths = [(*layout.discovery.root, "*")] if layout.discovery else layout.paths
    if layout.rows_path or any(path[0] != "payload" or not path[1:] for path in paths):
        raise ValueError("not all within the payload")
    tree = _Tree()
    tree.root = ROW
    tree.use("column", OBJECT, enumerate(path[1:] for path in layout.paths))
    if layout.discovery:
        tree.noted = tree.node(OBJECT, layout.discovery.root[1:])
    for number, (_, path, _) in enumerate(labels):
        if path[0] == "payload" or path[0] in layout.cues:
            tree.use("label", OBJECT, [(number, path[path[0] == "payload" :])])
    return tree


def _parsed(span: bytes) -> Any:
    with suppress(Unusable):
        return parse_json(span) if span else ABSENT
    return None


class JsonFormat:
    """A `Format`. The `types` are a JSON Schema's, or else the plain ones."""

    is_text = True

    def __init__(self, layout: Layout, types: Types) -> None:
        self._layout, self._types = layout, types

    def read(self, payload: bytes) -> tuple[Any, Types]:
        return parse_json(payload), self._types

    def opening(self, payload: bytes) -> bytes:
        return connect.opening(payload) or b""

    def scanner(self, labels: Labels, frame: bytes, opening: bytes) -> "JsonScanner":
        layout, types = self._layout, self._types
        if opening:
            if any(path[0] == "schema" for path in layout.signs):
                raise ValueError("the schema is read as data")
            above = ("payload",) if layout.names_payload else ()
            types = layout.types(connect.named_types(connect.schema_in(opening), above), above)
        return JsonScanner(layout, labels.fields, types, frame + opening, bool(opening))


class JsonScanner:
    """A `Scanner` of the values that start with a frame, an envelope's opening, both or neither."""

    def __init__(
        self, layout: Layout, labels: Sequence[Field], types: Types, prefix: bytes, enveloped: bool
    ) -> None:
        tree = (_payload_tree if enveloped and layout.names_payload else _tree)(layout, labels)
        self.types, self.width = types, 2 if layout.discovery else len(layout.paths)
        self._root = layout.discovery.root if layout.discovery else ()
        self._wanted = {step for steps in tree.steps for step in steps}
        nodes, edges = tree.arrays(names := bytearray(prefix))
        self._plan = Plan(
            nodes,
            edges,
            np.frombuffer(names + PADDING, np.uint8),
            tree.root,
            prefix=len(prefix),
            enveloped=enveloped,
            numerals=not types.decimals,
            levels=np.zeros(_LEVELS, scanner.LEVEL),
            guesses=_guesses(len(nodes)),
            noted=tree.noted,
            deep=bool(layout.discovery and layout.discovery.is_deep),
            notes=Notes.room(0, 0),
        )

    def scan(self, text: Text, ends: Ints, sizes: Ints, found: Found) -> int:
        if self._plan.noted >= 0:
            self._make_room(int(sizes.sum()) // _LEAST_MEMBER_BYTES + 2)
        # Both hold places in the last batch's text.
        self._plan.guesses["context"] = self._plan.nodes["seen_in"] = -1
        return scan_json(text, ends, sizes, self._plan, found)

    def _make_room(self, members: int) -> None:
        """The arrays are kept while they fit, as fresh pages cost more than the notes in them."""
        notes = self._plan.notes
        spellings = 1 << int(notes.counts[1]).bit_length()
        spellings = min(max(spellings, _FEWEST_SPELLINGS), _MOST_SPELLINGS)
        if not members <= len(notes.cells) <= 16 * members or 4 * spellings > len(notes.recent):
            guesses = _guesses(len(self._plan.nodes) + spellings)
            notes = Notes.room(2 * members, spellings)
            self._plan = self._plan._replace(notes=notes, guesses=guesses)
        notes.clear()

    def labels(self, joined: bytes, which: Sequence[int]) -> list[Any]:
        return [_parsed(span) for span in joined.split(b"\0")]

    def times(self, text: Text, starts: Ints, ends: Ints) -> Ints:
        return self.types.times.read_spans(text, starts, ends, _parsed, quoted=True)

    def members(self, text: Text, found: Found, count: int) -> Members:
        notes = self._plan.notes
        cells, values = notes.cells[: notes.counts[0]], notes.values[: notes.counts[0]]
        return Members(found.rows[:count], cells, values, notes.paths(text, MAX_NAME_BYTES))

    def path(self, spelling: bytes) -> Path:
        spans = [span for span in spelling.split(b"\0") if span]
        names = [next(iter(parse_json(b"{%b0}" % span))) for span in spans]
        if names[-1] in self._wanted and not spans[-1].startswith(tuple(_spellings(names[-1]))):
            raise ValueError("a wanted field that the scanner did not know")
        if self.types.at(path := (*self._root, *names))["name"] in connect.DECIMALS:
            raise ValueError("perhaps base64")
        return path


def _guesses(nodes: int) -> Any:
    return np.zeros(scanner.SLOTS_A_NODE * (nodes + 4), scanner.GUESS)
