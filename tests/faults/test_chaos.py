"""Seeded random faults, one after another. `make chaos` runs a long series of them."""

import os
import random

import psutil
import pytest

from tests.conftest import QUICK_BROKER
from tests.faults import saboteur
from tests.faults.conftest import use_protocol
from tests.support.broker import new_broker

FAULTS = int(os.environ.get("CHAOS_FAULTS", "0"))
SEED = int(os.environ.get("CHAOS_SEED", "1"))
pytestmark = pytest.mark.skipif(not FAULTS, reason="the long fault series: run `make chaos`")


@pytest.fixture
def broker():
    with new_broker(properties=QUICK_BROKER) as own:
        yield own


class Chaos:
    def __init__(self, app, broker, load, rng):
        self.app, self.broker, self.load, self.rng = app, broker, load, rng
        self.workers = [app.start_worker(), app.start_worker()]

    def victim(self):
        worker = self.workers.pop(self.rng.randrange(len(self.workers)))
        assert worker.process.poll() is None, worker.log[-3000:]
        return worker

    def doomed(self, points, signal):
        """A worker that signals itself at one of these points. Alone, it is sure to get there."""
        point = self.rng.choice(points)
        if point in ("restoring", "replaying", "checkpointing") or len(self.workers) > 1:
            self.victim().kill()
        while point in ("restoring", "replaying", "checkpointing") and self.workers:
            self.victim().kill()
        most = {"producing": 60, "replaying": 1}.get(point, 8)
        plan = saboteur.command(at=point, after=self.rng.randint(1, most), do=signal)
        return self.app.start_worker(plan)

    def kill(self):
        self.victim().kill()

    def kill_at_a_point(self):
        points = [point for point in saboteur.POINTS if point != "replaying"]
        worker = self.doomed(points, "SIGKILL")
        assert worker.process.wait(150) == -9, worker.log[-3000:]

    def freeze_at_a_point(self):
        worker = self.doomed(saboteur.POINTS[:6], "SIGSTOP")
        process = psutil.Process(worker.process.pid)
        worker.wait(lambda: process.status() == psutil.STATUS_STOPPED, "the worker to freeze")
        self.outlast(worker)

    def freeze(self):
        worker = self.victim()
        worker.freeze()
        self.outlast(worker)

    def outlast(self, frozen):
        self.workers = self.workers or [self.app.start_worker()]
        self.load.advance()
        frozen.thaw()
        self.workers.append(frozen)

    def stop(self):
        worker = self.victim()
        worker.get("/healthz")  # it heeds SIGTERM by now
        worker.stop()

    def add(self):
        self.workers.append(self.app.start_worker())
        if len(self.workers) > 3:
            self.kill()

    def kill_the_broker(self):
        self.broker.kill()
        self.broker.start()


@pytest.mark.timeout(7200)
@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_series_of_random_faults(app, broker, load, protocol):
    use_protocol(app, protocol)
    rng = random.Random(f"{SEED} {protocol}")
    weights = {"kill": 3, "kill_at_a_point": 5, "freeze": 2, "freeze_at_a_point": 3}
    weights |= {"stop": 2, "add": 4, "kill_the_broker": 1}
    with load:
        chaos = Chaos(app, broker, load, rng)
        load.advance()
        for number, fault in enumerate(rng.choices(list(weights), weights.values(), k=FAULTS), 1):
            print(f"{protocol} {number}/{FAULTS}: {fault}", flush=True)
            getattr(chaos, fault)()
            chaos.workers = chaos.workers or [app.start_worker()]
            if rng.random() < 0.6:  # otherwise the next fault comes during the recovery
                load.advance()
    load.take_the_topic_as_sent()
    load.check()
    assert all(worker.process.poll() is None for worker in chaos.workers)
