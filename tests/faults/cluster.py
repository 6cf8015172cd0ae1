"""Three brokers, and what can befall them."""

import os
import signal
import time
from contextlib import contextmanager, suppress

from confluent_kafka import ElectionType, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from covstream.local.broker import HOST, free_port
from covstream.local.cluster import LocalCluster
from tests.support.application import CLIENT
from tests.support.reassignment import reassign
from tests.support.waiting import wait_for

OFFSETS, TRANSACTIONS = "__consumer_offsets", "__transaction_state"
FREEZE_SECONDS = 20
_OFFSETS_PARTITIONS = 3
_FETCH_WAIT_SECONDS = 0.5  # for which a leader holds a follower's fetch
_PREPARE_COMMIT = b"\x02"  # in a transaction's record, this state follows its timeout
_PROTOCOLS = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,RELAYED:PLAINTEXT"


def coordinated_by(group):
    """The partition whose leader is the group's coordinator: Java's hash of its name picks it."""
    code = 0
    for letter in group:
        code = (31 * code + ord(letter)) & 0xFFFFFFFF
    return OFFSETS, abs(code - (code >> 31 << 32)) % _OFFSETS_PARTITIONS


def _signal(nodes, number):
    for node in nodes:
        os.kill(node.pid, number)


class Cluster(LocalCluster):
    """One broker coordinates all transactions. Leaders move only when a test makes them."""

    def __init__(self, properties):
        own = {
            "offsets.topic.num.partitions": _OFFSETS_PARTITIONS,
            "transaction.state.log.num.partitions": 1,
            "auto.leader.rebalance.enable": False,
        }
        super().__init__(3, properties=own | properties)
        self.admin = AdminClient(CLIENT | {"bootstrap.servers": self.address})
        self.relayed = {}
        """For a Relay: each broker has a second listener, which it advertises at another port."""
        for node in self.nodes.values():
            advertised, port = free_port(), free_port()
            self.relayed[advertised] = port
            usual = f"PLAINTEXT://{node.address},CONTROLLER://{HOST}:{node.controller_port}"
            node.properties |= {
                "listeners": f"{usual},RELAYED://{HOST}:{port}",
                "advertised.listeners": f"{usual},RELAYED://{HOST}:{advertised}",
                "listener.security.protocol.map": _PROTOCOLS,
            }

    def partitions(self):
        """As some broker has them now; none if it does not answer."""
        with suppress(KafkaException):
            topics = self.admin.list_topics(timeout=3).topics
            return {(name, n): p for name, t in topics.items() for n, p in t.partitions.items()}
        return {}

    def partition(self, place):
        def led():
            found = self.partitions().get(place)
            return found and found.leader > 0 and found

        return wait_for(led, f"a leader of {place}")

    def leader(self, place):
        return self.nodes[self.partition(place).leader]

    def heal(self):
        """Start what is down, and wait until every replica is in sync."""

        def whole():
            with suppress(KafkaException):
                if len(self.admin.list_topics(timeout=3).brokers) == 3:
                    return all(len(p.isrs) == 3 for p in self.partitions().values())
            return False

        self.start()
        wait_for(whole, "every replica to be in sync", timeout=180)

    @contextmanager
    def killed(self, *nodes, restart_at_once=False):
        for node in nodes:
            node.kill()
        for node in nodes if restart_at_once else ():
            node.launch()
        try:
            yield
        finally:
            self.heal()

    @contextmanager
    def frozen(self, node, seconds=0):
        """The node keeps its connections and answers nothing, for at least this long."""
        thaw_at = time.monotonic() + seconds
        _signal([node], signal.SIGSTOP)
        try:
            yield
            wait_for(lambda: time.monotonic() > thaw_at, "the freeze to run its course")
        finally:
            _signal([node], signal.SIGCONT)
            self.heal()

    def catch_an_unreplicated_commit(self, relay, timeout_ms):
        """Returns the transaction coordinator, paused while a commit is only in its own log."""
        prepared = timeout_ms.to_bytes(4) + _PREPARE_COMMIT

        def transaction_log(node):
            segments = sorted(node.data_dir.glob(f"*/{TRANSACTIONS}-0/*.log"))
            return b"".join(segment.read_bytes() for segment in segments)

        def attempt():
            leader = self.leader((TRANSACTIONS, 0))
            followers = [node for node in self.nodes.values() if node is not leader]

            def only_its_own():
                replicated = max(len(transaction_log(node)) for node in followers)
                return prepared in transaction_log(leader)[replicated:]

            with relay.holding_a_commit():
                _signal(followers, signal.SIGSTOP)
                time.sleep(_FETCH_WAIT_SECONDS + 0.1)
            with suppress(AssertionError):
                wait_for(only_its_own, "the commit", timeout=1)
            _signal([leader], signal.SIGSTOP)
            caught = only_its_own()
            _signal(followers if caught else self.nodes.values(), signal.SIGCONT)
            return caught and leader

        return wait_for(attempt, "a commit that is not replicated")

    def restart_in_turn(self, meanwhile=lambda: None):
        for node in self.nodes.values():
            node.stop()
            meanwhile()
            self.heal()

    def elect_new_leaders(self, places):
        for place in places:
            before = self.partition(place)
            self._assign(place, sorted(before.replicas, key=before.leader.__eq__))

        def elected():
            asked = [TopicPartition(*place) for place in places]
            with suppress(KafkaException):
                self.admin.elect_leaders(ElectionType.PREFERRED, asked).result()
            return all(p.leader == p.replicas[0] for p in map(self.partition, places))

        wait_for(elected, "the elections")

    def move(self, place):
        """Take the partition off its leader altogether, then give that broker a replica again."""
        leader = self.partition(place).leader
        others = [number for number in self.nodes if number != leader]
        self._assign(place, others)
        self._assign(place, [*others, leader])

    def _assign(self, place, replicas):
        wait_for(lambda: reassign(self.nodes[1].address, *place, replicas), "a reassignment")

        def done():
            found = self.partition(place)
            return found.replicas == replicas and set(found.isrs) == set(replicas)

        wait_for(done, f"{place} to have the replicas {replicas}")
