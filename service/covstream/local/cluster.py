"""Several nodes of Apache Kafka on loopback, replicated as in production."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn, Self

from covstream.errors import CovstreamError
from covstream.local.broker import HOST, LocalBroker, start_together

MOST_NODES = 9
LIGHT_JVM = ("-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
"""For nodes that share a machine, most of which the optimising compiler would take."""


class LocalCluster:
    """Each node is a broker and a controller. Topics have 3 replicas, of which 2 must be in sync.

    The nodes listen on `port` and the ports after it, or on free ones if it is 0. Each keeps its
    data in a folder of `data_dir`. The other arguments are LocalBroker's.
    """

    def __init__(
        self,
        nodes: int = 3,
        port: int = 0,
        data_dir: Path | str | None = None,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        folders = {n: data_dir and Path(data_dir, f"node-{n}") for n in range(1, nodes + 1)}
        self.nodes = {
            number: LocalBroker(port and port + number - 1, folder, jvm_options=LIGHT_JVM)
            for number, folder in folders.items()
        }
        """By node id."""
        self.address = ",".join(node.address for node in self.nodes.values())
        voters = [f"{n}@{HOST}:{node.controller_port}" for n, node in self.nodes.items()]
        replicas = min(nodes, 3)
        in_sync = max(replicas - 1, 1)
        for number, node in self.nodes.items():
            node.properties = {
                "node.id": number,
                "controller.quorum.voters": ",".join(voters),
                "default.replication.factor": replicas,
                "offsets.topic.replication.factor": replicas,
                "transaction.state.log.replication.factor": replicas,
                "min.insync.replicas": in_sync,
                "transaction.state.log.min.isr": in_sync,
                **(properties or {}),
            }

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        # A node without a majority waits minutes for leave to stop. Its log survives a kill.
        with ExitStack() as stack:
            for node in self.nodes.values():
                stack.callback(node.close)
                stack.callback(node.kill)

    def start(self) -> Self:
        """Start the nodes that are down, and block until all serve. Raises CovstreamError."""
        start_together([node for node in self.nodes.values() if not (node.pid and node.serves())])
        return self

    def wait(self) -> NoReturn:
        """Block while any node runs, so that one can be killed to see what happens."""
        while any(node.pid for node in self.nodes.values()):
            time.sleep(0.5)
        raise CovstreamError("every node of Kafka has ended")
