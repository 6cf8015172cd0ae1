"""A tuned confluent-kafka loop that only reads keys and values. Prints its records a second.

Arguments: address, topic, partitions, records of warm-up, records in all, bytes of values in all.
With `decode` after those, it also decodes each batch as a worker does, but computes nothing.
"""

import gc
import sys
import time
from operator import itemgetter

from confluent_kafka import Consumer, Message, TopicPartition


def decoding():
    import numpy as np

    from covstream.decode.decoder import Decoder
    from covstream.records.messages import Batch
    from covstream.settings import load_settings

    decoder = Decoder(load_settings(features=16))

    def decode(messages, keys, values):
        stamps = np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.int64)
        batch = Batch(keys, values, stamps, list(map(Message.headers, messages)))
        assert len(decoder.decode(batch, 0).rows) == len(messages)

    return decode


def main(address, topic, partitions, warm_up, total, total_bytes, decode):
    gc.set_threshold(100_000)  # as in the worker: a batch is thousands of objects
    tuning = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100, "enable.auto.commit": False}
    tuning |= {"enable.auto.offset.store": False, "queued.min.messages": 20_000}
    consumer = Consumer({"bootstrap.servers": address, "group.id": "bare"} | tuning)
    consumer.assign([TopicPartition(topic, n, 0) for n in range(partitions)])
    count, size, start = 0, 0, None
    while count < total:
        messages = consumer.consume(min(2000, (4 << 20) * total // total_bytes), 0.01)
        keys, values = list(map(Message.key, messages)), map(Message.value, messages)
        if decode and messages:
            decode(messages, keys, values := list(values))
        count, size = count + len(keys), size + sum(map(len, values))
        if start is None and count >= warm_up:
            start = time.perf_counter(), count
    print((total - start[1]) / (time.perf_counter() - start[0]))
    assert (count, size) == (total, total_bytes)


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:7]), "decode" in sys.argv[7:] and decoding())
