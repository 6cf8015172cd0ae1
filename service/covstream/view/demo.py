"""What the demo shows: estimates closing in on the truth, a heat map, and the rate."""

import heapq
from collections import deque
from collections.abc import Callable

from rich.console import Group, RenderableType
from rich.text import Text

from covstream.client import Snapshot
from covstream.client.snapshot import Floats
from covstream.records.messages import DRIFT_LEVEL
from covstream.view.heat_map import heat_maps
from covstream.view.streams import interval, plain_line, stream_detail, stream_list
from covstream.view.text import drift, drifting, number, table

_PAIR = (0, 1)
_GAUGE_CELLS = 7  # On each side of the truth.
_GAUGE_REACH = 0.21
_PLAIN_STREAMS = 10
_RATE_SECONDS = 3


class Scoreboard:
    """The latest snapshots and the rate at which their counts grow."""

    def __init__(self) -> None:
        self.rows = 0
        """Rows that the snapshots account for, the skipped among them."""
        self.snapshots: dict[str, Snapshot] = {}
        self._counts: deque[tuple[float, int]] = deque([(0.0, 0)])
        self._seconds = 0.0

    def add(self, snapshots: list[Snapshot], seconds: float) -> None:
        self._seconds = seconds
        for snapshot in snapshots:
            if before := self.snapshots.get(snapshot.stream):
                self.rows -= before.n + before.skipped
            self.rows += snapshot.n + snapshot.skipped
            self.snapshots[snapshot.stream] = snapshot
        self._counts.append((seconds, self.rows))
        while len(self._counts) > 2 and self._counts[1][0] < seconds - _RATE_SECONDS:
            self._counts.popleft()

    def status(self) -> str:
        since, rows = self._counts[0]
        rate = (self.rows - rows) / max(self._seconds - since, 1e-3)
        return f"{self._seconds:.0f} s: {self.rows:,} rows, {rate:,.0f} rows/s"

    def lines(self) -> list[str]:
        """The streams as plain text."""
        lines = [self._line(snapshot) for snapshot in self._first(_PLAIN_STREAMS)]
        more = len(self.snapshots) - len(lines)
        return [*lines, f"and {more:,} more streams"] if more else lines

    def picture(self, width: int, height: int) -> RenderableType:
        """The first few streams, and the first of them in detail."""
        shown = self._first(max(1, height // 6))
        if not shown:
            return Text("Waiting for the first snapshot.")
        detail = stream_detail(shown[0], width, height - len(shown) - 2)
        return Group(stream_list(shown, width), "", detail)

    def _first(self, count: int) -> list[Snapshot]:
        return [self.snapshots[stream] for stream in heapq.nsmallest(count, self.snapshots)]

    def _line(self, snapshot: Snapshot) -> str:
        return plain_line(snapshot)


class TruthBoard(Scoreboard):
    """A scoreboard of streams whose covariance is known: `truth(stream, n)`."""

    def __init__(self, truth: Callable[[str, int], Floats], featured: str, story: str) -> None:
        super().__init__()
        self._truth, self._featured, self._story = truth, featured, story
        self._flags: deque[str] = deque(maxlen=6)

    def add(self, snapshots: list[Snapshot], seconds: float) -> None:
        for snapshot in snapshots:
            flag = f"{seconds:.0f} s"
            featured = snapshot.stream == self._featured
            if featured and drifting(snapshot.window) and flag not in self._flags:
                self._flags.append(flag)
        super().add(snapshots, seconds)

    def lines(self) -> list[str]:
        return [*super().lines(), self._flag_line()]

    def picture(self, width: int, height: int) -> RenderableType:
        featured = self.snapshots.get(self._featured)
        if featured is None or featured.window is None:
            return super().picture(width, height)
        level = f"{100 * (1 - featured.bounds.alpha):g}% bounds" if featured.bounds else "bounds"
        estimates = table("stream", "n", "cov(a, b)", level, "truth", "around truth", "drift p")
        for snapshot in self._first(height):
            true = self._truth(snapshot.stream, snapshot.n)[_PAIR]
            estimates.add_row(
                Text(snapshot.stream, "cyan"),
                f"{snapshot.n:,}",
                number(snapshot.covariance[_PAIR], ".3f"),
                interval(snapshot.bounds, _PAIR, ".2f"),
                number(true, ".3f"),
                _gauge(snapshot, true),
                drift(snapshot.window),
            )
        seconds = (featured.window.end - featured.window.start) / 1000
        matrices = {
            "correlation, all time": featured.correlation,
            f"last {seconds:g} s": featured.window.correlation,
        }
        heat = heat_maps(featured.features, matrices, width, height)
        chance = f"By chance, up to {DRIFT_LEVEL:.0%} of a steady stream's panes are flagged too."
        notes = Text(self._flag_line()), Text(chance, "dim")
        return Group(estimates, "", Text(self._story), *heat, "", *notes)

    def _flag_line(self) -> str:
        return f"Drift flags on `{self._featured}`: {', '.join(self._flags) or 'none yet'}"

    def _line(self, snapshot: Snapshot) -> str:
        true = self._truth(snapshot.stream, snapshot.n)[_PAIR]
        return f"{plain_line(snapshot, _PAIR)}, all-time truth {true:.3f}"


def _gauge(snapshot: Snapshot, true: float) -> Text:
    """The bounds as a bar, on a scale whose middle mark is the truth."""
    if snapshot.bounds is None:
        return Text()
    lower, upper = snapshot.bounds.lower[_PAIR], snapshot.bounds.upper[_PAIR]
    first, last = (round((end - true) / _GAUGE_REACH * _GAUGE_CELLS) for end in (lower, upper))
    cells = range(-_GAUGE_CELLS, _GAUGE_CELLS + 1)
    bar = "".join("|" if i == 0 else "=" if first <= i <= last else " " for i in cells)
    return Text(f"[{bar}]", "green" if lower <= true <= upper else "yellow")
