"""Whatever becomes of the deltas, a partition ends with each input record once."""

import json
import random

import numpy as np
import pandas as pd
import pytest

from covstream.records.delta import encode_reset
from covstream.records.messages import Batch
from covstream.records.origin import Source, Span, wrap
from tests.support.steps import Steps

KEYS, NAMES = [b"a", b"b", b"c"], ["x", "y", "z"]
SOURCES = [Source("in", number, "id") for number in range(2)]
SETTINGS = {
    "a window and a half-life": {"features": NAMES, "window": "1h", "half_life": "1h"},
    "pairwise": {"features": NAMES, "incomplete_rows": "pairwise"},
    "discovery": {"features": "*"},
}


class Unreliable(Steps):
    """Two input partitions, and a delta partition that loses, repeats and deletes records."""

    def __init__(self, seed, **settings):
        self.rng, self.logs = random.Random(seed), [[] for _ in SOURCES]
        self.committed = self.furthest = [0] * len(SOURCES)
        self.first = 0
        super().__init__(input_format="json", **settings)

    def produce(self):
        for _ in range(self.rng.randint(1, 30)):
            row = {name: self.rng.gauss(1e9, 1) for name in NAMES if self.rng.random() < 0.9}
            self.rng.choice(self.logs).append((self.rng.choice(KEYS), row or {"x": 1e9}))

    def delta_of(self, spans):
        for span in spans:
            if records := self.logs[span.source.partition][span.first : span.end]:
                keys, rows = zip(*records, strict=True)
                values, times = [json.dumps(row).encode() for row in rows], [10**12] * len(rows)
                batch = Batch(list(keys), values, np.array(times), [None] * len(rows))
                assert not self.accumulator.add(batch, self.now)
        contents = [record.value for record in self.accumulator.take().records]
        # An empty record makes it one of several, any of which can be lost.
        return [(record, self.now) for record in wrap([*contents, b""], list(spans))]

    def spans(self, ends):
        return [
            Span(source, 0, first, end)
            for source, first, end in zip(SOURCES, self.committed, ends, strict=True)
        ]

    def transact(self, deltas_stay=1.0, offsets_stay=True):
        self.produce()
        ends = [
            self.rng.randint(at, len(log))
            for at, log in zip(self.committed, self.logs, strict=True)
        ]
        records = self.delta_of(self.spans(ends))
        self.deltas += [record for record in records if self.rng.random() < deltas_stay]
        self.furthest = list(map(max, ends, self.furthest))
        self.committed = ends if offsets_stay else self.committed
        self.merge()

    def lose_deltas(self):
        self.transact(deltas_stay=0.3)

    def lose_offsets(self):
        self.transact(offsets_stay=False)

    def repeat_deltas(self):
        self.deltas += self.deltas[self.rng.randint(self.first, len(self.deltas)) :]
        self.merge()

    def repair(self):
        if gap := self.partition.inputs.gap():
            self.deltas += self.delta_of(gap.spans)
            self.merge()
        return gap

    def checkpoint_some(self):
        self.checkpoint(budget=self.rng.choice([1, 1 << 40]))

    def crash(self):
        self.commit()
        self.restart()

    def delete_deltas(self):
        self.first = len(self.deltas)
        self.crash()

    def merge(self):
        if self.partition.position < self.first:  # as a restore finds it
            self.partition.inputs.require(self.spans(self.furthest), self.now)
            self.partition.position = self.first
        super().merge()

    def settle(self):
        """Read all the input, and repair until nothing is lacking."""
        self.deltas += self.delta_of(self.spans(ends := list(map(len, self.logs))))
        self.committed = self.furthest = ends
        self.merge()
        for _ in range(50):
            if not self.repair():
                return
        raise AssertionError("the repairs do not end")

    def assert_exact(self, key, since=(0, 0)):
        logs = [log[first:] for log, first in zip(self.logs, since, strict=True)]
        frame = pd.DataFrame([row for log in logs for own, row in log if own == key])[NAMES] - 1e9
        frame = frame if self.settings.incomplete_rows == "pairwise" else frame.dropna()
        snapshot = self.snapshot(key)
        assert snapshot["n"] == len(frame)
        if self.settings.window:
            assert snapshot["window"]["n"] == len(frame)
            assert snapshot["decayed"]["effective_n"] == pytest.approx(len(frame))
        np.testing.assert_allclose(snapshot["covariance"], frame.cov(), atol=1e-12)


STEPS = {"transact": 8, "repair": 4, "checkpoint_some": 4, "crash": 2}
STEPS |= {"lose_deltas": 2, "lose_offsets": 2, "repeat_deltas": 1, "delete_deltas": 1}


@pytest.mark.parametrize("name", SETTINGS)
def test_every_record_counts_once_and_no_count_goes_down(name):
    for seed in range(12):
        log, published = Unreliable(seed, **SETTINGS[name]), dict.fromkeys(KEYS, 0)
        for step in log.rng.choices(list(STEPS), STEPS.values(), k=50):
            getattr(log, step)()
            list(log.merger.publish(log.now, leaving=True))
            log.commit()
            counts = {key: json.loads(value)["n"] for key, value in log.latest.items()}
            assert all(published[key] <= n for key, n in counts.items()), (seed, step)
            published |= counts
        log.settle()
        for key in KEYS:
            log.assert_exact(key)


def test_input_that_is_read_again_does_not_bring_back_a_removed_stream():
    log = Unreliable(0, features=NAMES)
    for _ in range(5):
        log.produce()
    log.settle()
    log.deltas.append((encode_reset(b"a"), log.now))
    log.merge()
    since = log.committed
    for _ in range(5):
        log.produce()
    log.settle()
    log.delete_deltas()
    assert not log.partition.caught_up
    log.settle()
    log.assert_exact(b"a", since)
    log.assert_exact(b"b")


def test_a_delta_that_comes_early_waits_for_the_one_before():
    log = Unreliable(0, features=NAMES)
    log.logs[0] += [(b"a", dict.fromkeys(NAMES, 1e9 + i)) for i in range(9)]
    early = [log.delta_of([Span(SOURCES[0], 0, at, at + 3)]) for at in (0, 6)]
    log.deltas += early[0] + early[1]
    log.merge()
    assert log.snapshot(b"a")["n"] == 3
    assert log.repair().spans == (Span(SOURCES[0], 0, 3, 6),)
    assert not log.partition.inputs.gap()
    log.assert_exact(b"a")
