"""Seeded random faults, one after another. `make chaos` runs a long series of them."""

import os
import random
import time
from itertools import cycle, islice, product

import pytest

from tests.faults.chaos import CLUSTER_FAULTS, MEANWHILE, WORKER_FAULTS, Chaos
from tests.faults.conftest import use_protocol
from tests.faults.deltas import REPAIR

FAULTS = int(os.environ.get("CHAOS_FAULTS", "0"))
SEED = int(os.environ.get("CHAOS_SEED", "1"))
pytestmark = pytest.mark.skipif(not FAULTS, reason="the long fault series: run `make chaos`")


def series(rng):
    """The cluster's faults are dealt like cards, so 150 faults have each with each worker event."""
    deck = list(product(CLUSTER_FAULTS, MEANWHILE))
    rng.shuffle(deck)
    faults = list(islice(cycle(deck), FAULTS * len(deck) // 150))
    drawn = rng.choices(list(WORKER_FAULTS), WORKER_FAULTS.values(), k=FAULTS - len(faults))
    faults += [(fault,) for fault in drawn]
    rng.shuffle(faults)
    return faults


@pytest.mark.timeout(0)
@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_series_of_random_faults(app, cluster, load, relay, protocol):
    use_protocol(app, protocol)
    rng = random.Random(f"{SEED} {protocol}")
    with load:
        chaos = Chaos(app, cluster, load, rng, relay)
        load.advance()
        for number, fault in enumerate(series(rng), 1):
            print(time.strftime("%X"), f"{protocol} {number}/{FAULTS}:", *fault, flush=True)
            chaos.strike(*fault)
            if rng.random() < 0.6:  # otherwise the next fault comes during the recovery
                load.advance()
    chaos.check()
    for message in REPAIR, "checkpoints were lost; restoring":
        print(f"{message}:", sum(len(worker.events(message)) for worker in app.workers))
