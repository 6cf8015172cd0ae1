"""The faults of workers and of brokers, as things to do to an application under load."""

import time
from functools import partial, partialmethod

import psutil

from tests.faults import deltas, saboteur
from tests.faults.cluster import FREEZE_SECONDS, TRANSACTIONS, coordinated_by
from tests.support.waiting import wait_for

WORKER_FAULTS = {"kill": 3, "kill_at_a_point": 5, "freeze": 2, "freeze_at_a_point": 3}
WORKER_FAULTS |= {"stop": 2, "add": 4, "cut_the_network": 3}
WORKER_FAULTS |= {"late_commits": 2, "late_aborts": 2, "late_produces": 2}
WORKER_FAULTS |= {"tear_deltas": 2, "tear_checkpoints": 1, "tear_offsets": 2}
WORKER_FAULTS |= {"repeat_deltas": 2, "delete_deltas": 2}
"""Each with its weight in a random series."""
CLUSTER_FAULTS = (
    "rolling_restart",
    "kill_a_leader",
    "kill_the_input_coordinator",
    "kill_the_merge_coordinator",
    "kill_the_transaction_coordinator",
    "kill_the_coordinator_in_a_commit",
    "kill_it_and_the_workers_in_a_commit",
    "freeze_a_broker",
    "kill_two_brokers",
    "elect_leaders",
    "move_the_coordinators",
)
MEANWHILE = ("nothing", "stop", "kill", "add")
"""What may happen to a worker during a cluster's fault. Each of those takes it as an argument."""


class Chaos:
    """A broker that is killed starts again at once, unless the workers must first go on without."""

    def __init__(self, app, cluster, load, rng, relay=None, restart_at_once=True):
        self.app, self.cluster, self.load, self.rng, self.relay = app, cluster, load, rng, relay
        self.restart_at_once = restart_at_once
        self.workers = [app.start_worker(), app.start_worker()]

    def strike(self, fault, meanwhile=None):
        def event():
            getattr(self, meanwhile)()
            self.workers = self.workers or [self.app.start_worker()]

        getattr(self, fault)(*[event] if meanwhile else [])
        self.workers = self.workers or [self.app.start_worker()]

    def check(self):
        """With the load stopped: the counts are exact, and no worker has ended or hangs."""
        self.load.take_the_topic_as_sent()
        self.load.check()
        for worker in self.workers:
            worker.ready()
        for worker in self.workers:
            worker.stop()

    # Workers

    def nothing(self):
        """The cluster's fault comes alone."""

    def kill(self):
        self._victim().kill()

    def stop(self):
        worker = self._victim()
        worker.get("/healthz")  # it heeds SIGTERM by now
        worker.stop()

    def add(self):
        self.workers.append(self.app.start_worker())
        if len(self.workers) > 3:
            self.kill()

    def freeze(self):
        worker = self._victim()
        worker.freeze()
        self._outlast(worker)

    def kill_at_a_point(self):
        points = [point for point in saboteur.POINTS if point != "replaying"]
        worker = self._doomed(points, "SIGKILL")
        assert worker.process.wait(150) == -9, worker.log[-3000:]

    def freeze_at_a_point(self):
        worker = self._doomed(saboteur.POINTS[:6], "SIGSTOP")
        process = psutil.Process(worker.process.pid)
        worker.wait(lambda: process.status() == psutil.STATUS_STOPPED, "the worker to freeze")
        self._outlast(worker)

    # The network

    def cut_the_network(self):
        """Between every worker and some of the brokers, for up to three sessions."""
        ports = list(self.cluster.relayed.values())
        with self.relay.partitioned(self.rng.sample(ports, self.rng.randint(1, 3))):
            time.sleep(self.rng.uniform(1, 6))

    def late_commits(self):
        self._delay("commit")

    def late_produces(self):
        self._delay("produce")

    def late_aborts(self):
        self.kill()
        plan = saboteur.command(at="offsets-sent", after=3, do="abort")
        aborter = self.app.start_worker(plan)
        self._delay("abort")
        aborter.kill()

    # Torn transactions, and what they leave in the topics

    def _tear(self, torn):
        while self.workers:
            self.kill()
        plan = {"tear": torn, "every": self.rng.randint(2, 5)}
        plan |= {"at": saboteur.TORN, "after": self.rng.randint(1, 3)}
        worker = self.app.start_worker(saboteur.command(**plan))
        assert worker.process.wait(150) == -9, worker.log[-3000:]

    tear_deltas, tear_checkpoints, tear_offsets = map(partial(partialmethod, _tear), saboteur.TEARS)

    def repeat_deltas(self):
        self.load.advance()
        deltas.repeat(self.app)

    def delete_deltas(self):
        while self.workers:
            self.kill()
        deltas.delete(self.app)

    # Brokers

    def rolling_restart(self, meanwhile):
        events = [meanwhile, self.nothing, self.nothing]
        self.rng.shuffle(events)
        self.cluster.restart_in_turn(lambda: events.pop()())

    def kill_a_leader(self, meanwhile):
        self._go_on_without(self.rng.choice(self._places()), meanwhile)

    def kill_the_input_coordinator(self, meanwhile):
        self._go_on_without(coordinated_by(self.app.id), meanwhile)

    def kill_the_merge_coordinator(self, meanwhile):
        self._go_on_without(coordinated_by(f"{self.app.id}.merge"), meanwhile)

    def kill_the_transaction_coordinator(self, meanwhile):
        self._go_on_without((TRANSACTIONS, 0), meanwhile)

    def kill_the_coordinator_in_a_commit(self, meanwhile, workers_too=False):
        timeout_ms = self.app.settings["kafka_transaction_timeout_ms"]
        node = self.cluster.catch_an_unreplicated_commit(self.relay, timeout_ms)
        while workers_too and self.workers:
            self.kill()
        with self.cluster.killed(node, restart_at_once=True):
            self.workers = self.workers or [self.app.start_worker()]
            meanwhile()

    def kill_it_and_the_workers_in_a_commit(self, meanwhile):
        self.kill_the_coordinator_in_a_commit(meanwhile, workers_too=True)

    def freeze_a_broker(self, meanwhile):
        node = self.cluster.leader(self.rng.choice(self._places() + self._coordinated()))
        with self.cluster.frozen(node, FREEZE_SECONDS):
            meanwhile()

    def kill_two_brokers(self, meanwhile):
        nodes = self.rng.sample(list(self.cluster.nodes.values()), 2)
        with self.cluster.killed(*nodes, restart_at_once=self.restart_at_once):
            meanwhile()
            if not self.restart_at_once:
                worker = self.workers[0]
                worker.wait(lambda: worker.get("/readyz")[0] == 503, "the worker to notice")
                assert worker.get("/healthz")[0] == 200

    def elect_leaders(self, meanwhile):
        meanwhile()
        self.cluster.elect_new_leaders(self._places() + self._coordinated())

    def move_the_coordinators(self, meanwhile):
        for place in self._coordinated():
            self.cluster.move(place)
        meanwhile()

    def _go_on_without(self, place, meanwhile):
        with self.cluster.killed(self.cluster.leader(place), restart_at_once=self.restart_at_once):
            meanwhile()
            if not self.restart_at_once:
                self.load.advance()

    def _delay(self, kind, count=4):
        wanted = self.relay.delivered_late[kind] + count
        self.relay.to_delay[kind] += count
        wait_for(lambda: self.relay.delivered_late[kind] == wanted, f"late {kind}s", timeout=150)

    def _places(self):
        return sorted(p for p in self.cluster.partitions() if p[0].startswith(self.app.id))

    def _coordinated(self):
        groups = map(coordinated_by, [self.app.id, f"{self.app.id}.merge"])
        return [*dict.fromkeys(groups), (TRANSACTIONS, 0)]

    def _victim(self):
        worker = self.workers.pop(self.rng.randrange(len(self.workers)))
        assert worker.process.poll() is None, worker.log[-3000:]
        return worker

    def _doomed(self, points, signal):
        """A worker that signals itself at one of these points. Alone, it is sure to get there."""
        point = self.rng.choice(points)
        if point in ("restoring", "replaying", "checkpointing") or len(self.workers) > 1:
            self.kill()
        while point in ("restoring", "replaying", "checkpointing") and self.workers:
            self.kill()
        most = {"producing": 60, "replaying": 1}.get(point, 8)
        plan = saboteur.command(at=point, after=self.rng.randint(1, most), do=signal)
        return self.app.start_worker(plan)

    def _outlast(self, frozen):
        self.workers = self.workers or [self.app.start_worker()]
        self.load.advance()
        frozen.thaw()
        self.workers.append(frozen)
