"""Both steps and their topics in memory, with a clock that the test sets."""

import json

import numpy as np

from covstream.decode.incoming import EVENT_TIME
from covstream.estimators.catalogue import wanted_shape
from covstream.estimators.upgrade import read_checkpoint
from covstream.pipeline.accumulate import Accumulator
from covstream.pipeline.budget import Budget
from covstream.pipeline.merge import Merger
from covstream.pipeline.partition import Partition
from covstream.records.checkpoint import (
    PROGRESS_KEY,
    Progress,
    decode_note,
    parse_chunk_key,
)
from covstream.records.messages import Batch
from covstream.settings import load_settings


class Steps:
    """One delta partition. `restart` drops the merge step's memory and recovers it."""

    def __init__(self, p=3, **settings):
        self.now = 10**12
        self.deltas, self.checkpoints, self.latest, self.dead_letters = [], {}, {}, []
        self._options = {"features": p, "input_format": "f64"}
        self.restart(**settings)

    def restart(self, unseen_from=0, **changes):
        self._options |= changes
        self.settings = settings = load_settings(**self._options)
        self.shape = shape = wanted_shape(settings)
        budget = Budget.of(settings, shape, settings.memory_limit)
        self.accumulator, self.merger = Accumulator(settings, shape, 1), Merger(settings, budget)
        saved = dict(self.checkpoints)
        progress = (
            decode_note(saved.pop(PROGRESS_KEY), Progress) if PROGRESS_KEY in saved else Progress()
        )
        self.merger.partitions[0] = self.partition = Partition(
            settings, shape, 0, progress, self.now
        )
        chunks = {}
        for record_key in sorted(saved, key=parse_chunk_key):
            chunks.setdefault(parse_chunk_key(record_key)[0], []).append(saved[record_key])
        for key, own in chunks.items():
            self.partition.restore(key, read_checkpoint(own, shape), len(own), self.now)
        self.partition.replay_until, self.partition.unseen_from = len(self.deltas), unseen_from
        self.merge()

    def accumulate(self, keys, rows, times=0, stamped=True):
        """One commit of one record a row. `keys` is a key for each row, or one for all.

        Unless `stamped`, the times go in headers, so that no row waits for a read mark.
        """
        rows = np.asarray(rows, dtype=np.float64)
        keys = [keys] * len(rows) if isinstance(keys, bytes) else list(keys)
        times = np.zeros(len(rows), np.int64) + times
        batch = Batch(keys, [row.tobytes() for row in rows], times, [None] * len(rows))
        if not stamped:
            batch.headers, batch.timestamps = [[(EVENT_TIME, b"%d" % t)] for t in times], 0 * times
        assert not self.accumulator.add(batch, self.now)
        self.deltas += [(record.value, self.now) for record in self.accumulator.take().records]

    def merge(self):
        for offset in range(self.partition.position, len(self.deltas)):
            self.merger.add(0, offset, *self.deltas[offset], self.now)

    def send(self, keys, rows, times=0, stamped=True):
        self.accumulate(keys, rows, times, stamped)
        self.merge()

    def send_json(self, keys, objects, times=0):
        """Like `send`, with the times in headers."""
        keys = [keys] * len(objects) if isinstance(keys, bytes) else list(keys)
        times = np.zeros(len(objects), np.int64) + times
        values = [json.dumps(fields).encode() for fields in objects]
        headers = [[(EVENT_TIME, b"%d" % time)] for time in times]
        assert not self.accumulator.add(Batch(keys, values, 0 * times, headers), self.now)
        self.deltas += [(record.value, self.now) for record in self.accumulator.take().records]
        self.merge()

    def commit(self):
        output, settings = self.partition.take(), self.settings
        topics = {settings.output_topic: self.latest, settings.checkpoint_topic: self.checkpoints}
        for record in output.records:
            if record.topic == self.settings.dead_letter_topic:
                self.dead_letters.append(record)
                continue
            topic = topics.get(record.topic, {})
            topic.pop(record.key, None)
            if record.value is not None:
                topic[record.key] = record.value
        return output

    def checkpoint(self, budget=1 << 40):
        self.now += self.settings.checkpoint_interval_ms
        self.merger.checkpoint(self.now, budget)
        self.commit()

    def snapshot(self, key=b"k"):
        list(self.merger.publish(self.now, leaving=True))
        self.commit()
        return json.loads(self.latest[key])
