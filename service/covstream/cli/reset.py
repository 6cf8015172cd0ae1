"""`covstream reset`: forgets one stream."""

import argparse
import sys
import threading
from functools import partial

from confluent_kafka.admin import AdminClient

from covstream.cli.flags import CLUSTER, add_setting_flags, settings_from
from covstream.kafka import clients, topics
from covstream.kafka.application import read_manifest
from covstream.kafka.reader import latest_records, scan
from covstream.kafka.replies import Gone, patiently
from covstream.records.checkpoint import chunk_key
from covstream.records.delta import encode_reset, route
from covstream.records.messages import Outgoing, stream_keys
from covstream.settings import PREFIX, Settings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stream", metavar="STREAM", help="the stream, as its snapshots name it")
    add_setting_flags(parser, *CLUSTER)


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    admin = clients.connect(settings)
    key, partition = patiently(settings, admin, partial(_find, settings, admin, args.stream))
    # The order goes the way of the stream's rows, so its owner meets it in turn.
    order = Outgoing(settings.delta_topic, None, encode_reset(key), partition)
    patiently(settings, admin, partial(clients.deliver, settings, [order]))
    print(f"Reset is queued for {args.stream!r}; its worker carries it out.", file=sys.stderr)
    return 0


def _find(settings: Settings, admin: AdminClient, name: str) -> tuple[bytes, int]:
    """The key and delta partition of the stream with this name. Raises Gone if there is none."""
    never = threading.Event()
    exists = topics.partition_count(admin, settings.checkpoint_topic)
    if exists and (manifest := read_manifest(settings, admin, never)):
        for key in stream_keys(name):
            partition = int(route([key], manifest.delta_partitions)[0])
            tp = settings.checkpoint_topic, partition
            if latest_records(scan(settings, admin, tp, never), chunk_key(key, 0).__eq__):
                return key, partition
    raise Gone(
        f"application {settings.application_id} has no stream {name}; "
        f"list the streams with `covstream watch --once`, or check {PREFIX}APPLICATION_ID"
    )
