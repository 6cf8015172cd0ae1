"""The Compose stack's feed: 20 streams of 100 rows a second, until it is stopped.

The streams' correlation flips between 0.2 and 0.8 every three minutes, which raises drift flags.
"""

import time

import numpy as np
import orjson

from covstream.kafka import clients
from covstream.records.messages import Outgoing
from covstream.settings import load_settings

settings = load_settings()
producer = clients.producer(settings)
random = np.random.default_rng()
while True:
    correlation = 0.8 if time.time() // 180 % 2 else 0.2
    own = random.normal(size=(20, 10, len(settings.features)))
    shared = random.normal(size=(20, 10, 1))
    for stream, rows in enumerate(own * (1 - correlation) ** 0.5 + shared * correlation**0.5):
        key, value = b"sensor-%d" % stream, orjson.dumps(rows.tolist())
        clients.produce(producer, Outgoing(settings.input_topics[0], key, value))
    producer.poll(0)
    time.sleep(0.1)
