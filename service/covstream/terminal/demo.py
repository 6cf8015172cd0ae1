"""What the demo shows in a terminal: the rate, the list of streams, and the worst in detail."""

from collections import deque

from rich.console import Group, RenderableType
from rich.text import Text

from covstream.client.changes import parse
from covstream.client.snapshot import Snapshot
from covstream.clock import now_ms
from covstream.terminal.board import Board
from covstream.terminal.detail import plain_line

_PLAIN_STREAMS = 10
_RATE_SECONDS = 3
_LEAST_DETAIL_LINES = 12


class Scoreboard:
    """The latest snapshots and the rate at which their counts grow."""

    def __init__(self) -> None:
        self.rows = 0
        """Rows that the snapshots account for, the skipped among them."""
        self._board = Board()
        self._values: dict[bytes, bytes] = {}
        self._counts: deque[tuple[float, int]] = deque([(0.0, 0)])
        self._seconds = 0.0

    def add(self, values: dict[bytes, bytes], seconds: float) -> None:
        self._seconds = seconds
        self._values |= values
        for key, value in values.items():
            self._board.take(key, value, now_ms())
        if values:
            if not self.rows:  # The first snapshots may hold rows from before the start.
                self._counts.clear()
            self.rows = sum(each.n + each.skipped for each in self._board.conditions())
        self._counts.append((seconds, self.rows))
        while len(self._counts) > 2 and self._counts[1][0] < seconds - _RATE_SECONDS:
            self._counts.popleft()

    def status(self) -> str:
        since, rows = self._counts[0]
        rate = (self.rows - rows) / max(self._seconds - since, 1e-3)
        return f"{self._seconds:.0f} s: {self.rows:,} rows, {rate:,.0f} rows/s"

    def worst(self) -> list[Snapshot]:
        keys = self._board.worst(_PLAIN_STREAMS, now_ms())
        return [snapshot for key in keys if (snapshot := parse(key, self._values[key]))]

    def lines(self) -> list[str]:
        """The streams as plain text."""
        lines = list(map(plain_line, self.worst()))
        more = len(self._board) - len(lines)
        return [*lines, f"and {more:,} more streams"] if more else lines

    def picture(self, width: int, height: int) -> RenderableType:
        if not self._board:
            return Text("Waiting for the first snapshot.")
        now, listed = now_ms(), min(len(self._board) + 6, height // 2)
        (worst,) = self._board.worst(1, now)
        if len(self._board) == 1:
            return self._board.detail(worst, width, height, now)
        if height - listed <= _LEAST_DETAIL_LINES:
            return self._board.listing(width, height, now)
        detail = self._board.detail(worst, width, height - listed - 1, now)
        return Group(self._board.listing(width, listed, now), "", detail)
