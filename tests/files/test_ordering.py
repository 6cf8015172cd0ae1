import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from covstream.errors import CovstreamError
from covstream.files import ordering
from covstream.files.chunk import Chunk, Labels

ORDERS = {
    "ascending": lambda rng, n: np.arange(n),
    "descending": lambda rng, n: -np.arange(n) // 3,
    "shuffled with many ties": lambda rng, n: rng.integers(0, 7, n),
    "series after series": lambda rng, n: np.arange(n) % 1500,
    "all at once": lambda rng, n: np.zeros(n, np.int64),
}


def chunks(times):
    for start in range(0, len(times), 700):
        lines = np.arange(start, min(start + 700, len(times)))
        streams, series = Labels([b"x", b"y"], lines % 2), Labels([b"y", b"a", b"b"], lines % 3)
        yield Chunk(streams, lines[:, None] / 2, lines, times[lines], series)


@pytest.mark.parametrize("memory", [40 * 1000, 40 * 333, ordering.MEMORY])
@pytest.mark.parametrize("order", ORDERS)
def test_rows_come_as_a_stable_sort_gives_them(monkeypatch, order, memory):
    monkeypatch.setattr(ordering, "MEMORY", memory)
    times = ORDERS[order](np.random.default_rng(0), 5000)
    with ExitStack() as stack:
        found = Chunk.joined(list(ordering.by_time(chunks(times), stack)))
    step = -1 if order == "descending" else 1
    lines = np.arange(5000)[::step][np.argsort(times[::step], kind="stable")]
    assert_array_equal([found.lines, found.event_times], [lines, times[lines]])
    assert_array_equal(found.rows[:, 0], lines / 2)
    assert found.keys == [[b"x", b"y"][line % 2] for line in lines]
    assert found.series.tolist() == [[b"y", b"a", b"b"][line % 3] for line in lines]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(ordering, "MEMORY", 1 << 18)

    def peak(count):
        times = np.random.default_rng(0).permutation(count)
        tracemalloc.start()
        try:
            with ExitStack() as stack:
                assert sum(len(c.rows) for c in ordering.by_time(chunks(times), stack)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(300_000) < 1.2 * peak(30_000)


def test_having_nowhere_to_spill_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(ordering, "MEMORY", 4000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(CovstreamError, match="set TMPDIR"), ExitStack() as stack:
        ordering.by_time(chunks(np.arange(1000)), stack)
