"""The streams that a terminal is following, worst first."""

import heapq
from dataclasses import dataclass
from functools import cached_property

from rich.console import Group, RenderableType
from rich.text import Text

from covstream.client.changes import parse
from covstream.client.condition import STATES, Condition, condition_of, natural
from covstream.records.messages import stream_name
from covstream.terminal.detail import stream_detail
from covstream.terminal.listing import Row, stream_list
from covstream.terminal.text import rough_duration


@dataclass(eq=False)
class _Entry:
    """A snapshot is parsed only to be shown, and then once: a wide one takes a second."""

    key: bytes
    value: bytes
    condition: Condition
    sort_name: str
    drawn: tuple[tuple[int, int], RenderableType] | None = None

    @cached_property
    def row(self) -> Row | None:
        snapshot = parse(self.key, self.value)
        return Row.of(snapshot) if snapshot else None

    def detail(self, width: int, height: int) -> RenderableType:
        if not self.drawn or self.drawn[0] != (width, height):
            snapshot = parse(self.key, self.value)
            self.drawn = (width, height), stream_detail(snapshot, width, height) if snapshot else ""
        return self.drawn[1]

    def silence(self, now: int) -> list[Text]:
        quiet = Text(f"no data for {rough_duration(now - self.condition.heard)}", "yellow")
        return [quiet] if self.condition.is_stale(now) else []


class Board:
    """`now` and `published` are by the clock, in epoch ms."""

    def __init__(self) -> None:
        self._entries: dict[bytes, _Entry] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def take(self, key: bytes, value: bytes | None, published: int) -> None:
        """Raises CovstreamError if the value is of a later schema."""
        before = self._entries.pop(key, None)
        if not value:
            return
        if condition := condition_of(value, published, before.condition if before else None):
            sort_name = before.sort_name if before else natural(stream_name(key))
            self._entries[key] = _Entry(key, value, condition, sort_name)
        else:
            parse(key, value)  # which says what is wrong with it

    def conditions(self) -> list[Condition]:
        return [entry.condition for entry in self._entries.values()]

    def worst(self, count: int, now: int) -> list[bytes]:
        """The keys of the first few."""

        def rank(entry: _Entry) -> tuple[int, str, bytes]:
            return STATES.index(entry.condition.state(now)), entry.sort_name, entry.key

        return [entry.key for entry in heapq.nsmallest(count, self._entries.values(), rank)]

    def listing(self, width: int, height: int, now: int) -> RenderableType:
        entries = (self._entries[key] for key in self.worst(height, now))
        rows = [
            row._replace(troubles=(*row.troubles, *entry.silence(now)))
            for entry in entries
            if (row := entry.row)
        ]
        return stream_list(rows, width, height)

    def detail(self, key: bytes, width: int, height: int, now: int) -> RenderableType:
        if not (entry := self._entries.get(key)):
            return ""
        silence = [phrase + ", so these figures are stale" for phrase in entry.silence(now)]
        return Group(*silence, entry.detail(width, height - len(silence)))
