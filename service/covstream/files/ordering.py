"""Keeps a file's rows for later, or puts them in time order, through a temporary file."""

import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from typing import IO

import numpy as np
from numpy.typing import NDArray

from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk, Labels, resized
from covstream.kernels.jit import Ints

MEMORY = 32 << 20
"""The bytes of rows that are sorted at once, and that are then held of all the sorted runs."""
MOST_STORED = 512 << 20
"""The bytes of rows that are worth keeping, to spare a second reading."""
_FEWEST_ROWS = 64
_Records = NDArray[np.void]


def runs_backwards(times: Ints) -> bool:
    """Whether the newest rows come first, so that of rows with one time the first is the latest."""
    steps = np.diff(times)
    back, forward = int((steps < 0).sum()), int((steps > 0).sum())
    return back > max(1, 2 * forward)


def stored_away(chunks: Iterator[Chunk], stack: ExitStack) -> Iterator[Chunk] | None:
    """Read all the chunks now, and return them again; or None if there is no room to keep them."""
    count = 0
    with suppress(OSError), ExitStack() as attempt:
        file = attempt.enter_context(tempfile.TemporaryFile(prefix="covstream-"))
        for chunk in chunks:
            pickle.dump(chunk, file, pickle.HIGHEST_PROTOCOL)
            count += 1
            if file.tell() > MOST_STORED:
                break
        else:
            file.seek(0)
            stack.push(attempt.pop_all())
            return (pickle.load(file) for _ in range(count))
    deque(chunks, maxlen=0)
    return None


def by_time(chunks: Iterator[Chunk], stack: ExitStack) -> Iterator[Chunk]:
    """Read all the chunks now, and return their rows by event time.

    Ties keep their order, or reverse it if the rows run backwards. Beyond MEMORY, it holds only
    the names of the streams and series.
    """
    first = next(chunks, None)
    if first is None:
        return iter(())
    dtype = np.dtype(
        [
            *((name, np.int64) for name in ("time", "line", "stream", "series")),
            ("row", np.float64, first.rows.shape[1:]),
        ]
    )
    length = max(_FEWEST_ROWS, MEMORY // dtype.itemsize)
    numbers: dict[bytes, int] = {}
    lots = (_packed(chunk, dtype, numbers) for chunk in resized(chain([first], chunks), length))
    lot = next(lots)
    step = -1 if runs_backwards(lot["time"]) else 1
    runs = (_sorted(records[::step]) for records in chain([lot], lots))
    merged = iter([next(runs)]) if len(lot) < length else _merged(_spilled(runs, stack)[::step])
    names, is_long = list(numbers), first.series is not None
    return (
        Chunk(
            Labels(names, records["stream"]),
            records["row"],
            records["line"],
            records["time"],
            Labels(names, records["series"]) if is_long else None,
            first.features,
        )
        for records in merged
    )


def _packed(chunk: Chunk, dtype: np.dtype[np.void], numbers: dict[bytes, int]) -> _Records:
    records = np.zeros(len(chunk.rows), dtype)
    records["time"], records["line"], records["row"] = chunk.event_times, chunk.lines, chunk.rows
    records["stream"] = chunk.streams.numbered(numbers)
    if chunk.series:
        records["series"] = chunk.series.numbered(numbers)
    return records


def _sorted(records: _Records) -> _Records:
    return records.take(np.argsort(records["time"], kind="stable"))


class _Run:
    """Sorted records in a file, and the next few of them."""

    def __init__(self, file: IO[bytes], records: _Records) -> None:
        self._file, self._at = file, file.tell()
        self.unread = len(records)
        self.next = np.empty(0, records.dtype)
        file.write(records.view(np.uint8).data)

    def top_up(self, length: int) -> None:
        if count := min(self.unread, length - len(self.next)):
            self._file.seek(self._at)
            data = self._file.read(count * self.next.itemsize)
            self.next = np.concatenate([self.next, np.frombuffer(data, self.next.dtype)])
            self._at += len(data)
            self.unread -= count

    def take(self, time: int, ties: bool) -> _Records:
        """The records before this time, and at it if `ties`."""
        count = np.searchsorted(self.next["time"], time, "right" if ties else "left")
        taken, self.next = self.next[:count], self.next[count:]
        return taken


def _spilled(runs: Iterable[_Records], stack: ExitStack) -> list[_Run]:
    try:
        file = stack.enter_context(tempfile.TemporaryFile(prefix="covstream-"))  # noqa: SIM115
        spilled = [_Run(file, records) for records in runs]
        file.flush()
    except OSError as error:
        raise CovstreamError(
            f"cannot sort the rows by time in a temporary file: {error.strerror}; "
            "set TMPDIR to a folder with room for them"
        ) from None
    return spilled


def _merged(runs: list[_Run]) -> Iterator[_Records]:
    length = max(_FEWEST_ROWS, MEMORY // runs[0].next.itemsize // len(runs))
    never = np.iinfo(np.int64).max
    firsts, limits = np.empty(len(runs), np.int64), np.empty(len(runs), np.int64)
    touched = list(range(len(runs)))
    while True:
        for i in touched:
            runs[i].top_up(length)
            times = runs[i].next["time"]
            firsts[i] = times[0] if len(times) else never
            limits[i] = times[-1] if runs[i].unread else never
        # Nothing unread comes before the last record in hand of this run.
        slowest = int(limits.argmin())
        touched = np.flatnonzero((firsts <= limits[slowest]) & (firsts < never)).tolist()
        if not touched:
            return
        parts = [runs[i].take(limits[slowest], ties=i <= slowest) for i in touched]
        yield _sorted(np.concatenate(parts))
