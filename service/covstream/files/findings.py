"""What the reading of files leaves out, and what looks wrong in it, for the closing remarks."""

import shlex
from collections import Counter
from collections.abc import Sequence

import numpy as np

from covstream.decode.hints.sentinels import Sentinels
from covstream.files.chunk import Chunk
from covstream.files.hints import BadQuality, LookAlikes, SharedTimes
from covstream.records.messages import stream_name
from covstream.settings import MAX_FEATURES


class Findings:
    """Shared by the readers of all the files."""

    def __init__(self, columns: Sequence[str], is_long: bool, names_files: bool) -> None:
        self._columns, self._is_long, self._names_files = columns, is_long, names_files
        self.series: set[bytes] = set()
        """Every series that has come, whether or not it is a feature."""
        self._sentinels = Sentinels(MAX_FEATURES + 1 if is_long else len(columns))
        self._numbers: dict[bytes, int] = {}
        """Each series' column among the sentinels. Those that find no room share the last."""
        self.look_alikes = LookAlikes()
        self.bad_quality, self.shared_times = BadQuality(), SharedTimes()
        self._counts: Counter[str] = Counter()
        self._firsts: dict[str, str] = {}

    def count(self, fate: str, rows: int, file: str, line: int, detail: str = "") -> None:
        """Take note of rows that do not count, and of where the first of them is."""
        self._counts[fate] += rows
        place = f"line {line} of {file}" if self._names_files else f"line {line}"
        self._firsts.setdefault(fate, place + detail)

    def add(self, chunk: Chunk) -> None:
        """Take note of values that count."""
        if not chunk.series:
            self._sentinels.add(chunk.rows)
            return
        series, columns = chunk.series.numbered(self._numbers), np.arange(len(self._numbers))
        values = np.ascontiguousarray(chunk.rows[:, 0])
        self._sentinels.add_cells(series, values, np.minimum(columns, MAX_FEATURES))

    def remarks(self) -> list[str]:
        names = list(map(stream_name, self._numbers))[:MAX_FEATURES] or self._columns
        remarks = [
            f"{count:,} more {fate}, first on {self._firsts[fate]}"
            for fate, count in sorted(self._counts.items())
        ]
        return [
            *remarks,
            *self._sentinels.hints(names, _missing_flags),
            *self.look_alikes.hints(),
            *self.bad_quality.hints(),
            *self.shared_times.hints(self._is_long),
        ]


def _missing_flags(marks: list[str]) -> str:
    # argparse would take -1e+30 for a flag of its own.
    flags = (f"--missing{'=' if 'e+' in mark else ' '}{shlex.quote(mark)}" for mark in marks)
    return f"give {' '.join(flags)}"
