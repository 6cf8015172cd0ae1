"""`covstream broker`: a single-node Apache Kafka on loopback, in the foreground."""

import argparse
import sys

from covstream.cli.interrupts import until_interrupted
from covstream.errors import CovstreamError
from covstream.local.broker import KAFKA_VERSION, LocalBroker


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=9092, help="0 picks a free one (default 9092)")
    parser.add_argument("--data-dir", help="keep topics here (default: deleted on exit)")


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.port <= 65535:
        raise CovstreamError(f"--port must be from 0 to 65535, not {args.port}")
    with until_interrupted(), LocalBroker(args.port, args.data_dir) as broker:
        print(
            f"Apache Kafka {KAFKA_VERSION} is ready, logging to {broker.log_file}. "
            "Ctrl-C stops it. Its address:",
            file=sys.stderr,
        )
        print(broker.address, flush=True)
        broker.wait()
    return 0
