"""`covstream broker`: Apache Kafka on loopback, in the foreground."""

import argparse
import sys
from pathlib import Path

from covstream.cli.interrupts import until_interrupted
from covstream.errors import CovstreamError
from covstream.local.broker import KAFKA_VERSION, LocalBroker
from covstream.local.cluster import MOST_NODES, LocalCluster


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=9092, help="0 picks a free one (default 9092)")
    parser.add_argument("--data-dir", help="keep topics here (default: deleted on exit)")
    parser.add_argument(
        "--nodes", type=int, default=1, help="3 makes a replicated cluster, on the next ports too"
    )


def run(args: argparse.Namespace) -> int:
    _check(args.nodes, args.port, args.data_dir)
    kafka: LocalBroker | LocalCluster
    if args.nodes == 1:
        kafka = LocalBroker(args.port, args.data_dir)
        nodes = {1: kafka}
    else:
        kafka = LocalCluster(args.nodes, args.port, args.data_dir)
        nodes = kafka.nodes
    with until_interrupted(), kafka:
        for number, node in nodes.items():
            print(
                f"Node {number} is process {node.pid}, and logs to {node.log_file}", file=sys.stderr
            )
        print(
            f"Apache Kafka {KAFKA_VERSION} is ready. Ctrl-C stops it. Its address:", file=sys.stderr
        )
        print(kafka.address, flush=True)
        kafka.wait()
    return 0


def _check(nodes: int, port: int, data_dir: str | None) -> None:
    if not 1 <= nodes <= MOST_NODES:
        raise CovstreamError(f"--nodes must be from 1 to {MOST_NODES}, not {nodes}")
    if not 0 <= port <= 65536 - nodes:
        raise CovstreamError(f"--port must be from 0 to {65536 - nodes}, not {port}")
    if data_dir and Path(data_dir).is_dir():
        folders = [Path(data_dir), *Path(data_dir).glob("node-*")]
        kept = sum((folder / "kafka-data").exists() for folder in folders)
        if kept not in (0, nodes):
            raise CovstreamError(
                f"{data_dir} holds another cluster's data; give --nodes {kept}, "
                "or another --data-dir"
            )
