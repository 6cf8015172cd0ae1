"""Kafka's AlterPartitionReassignments request, version 0, which the Python client lacks."""

import socket
import struct

_API_KEY = 45


def _count(items):
    """A compact array's or string's length. One byte does for the short ones here."""
    assert len(items) < 127
    return bytes([len(items) + 1])


def reassign(address, topic, partition, replicas):
    """Ask for these replicas, in this order. Returns whether the cluster took the request."""
    name, no_tags = topic.encode(), b"\0"
    header = struct.pack(">hhih", _API_KEY, 0, 0, -1) + no_tags
    wanted = struct.pack(">i", partition) + _count(replicas)
    wanted += struct.pack(f">{len(replicas)}i", *replicas) + no_tags
    one = _count([topic])
    body = struct.pack(">i", 10_000) + one + _count(name) + name + one + wanted + 2 * no_tags
    host, port = address.split(":")
    with (
        socket.create_connection((host, port), timeout=30) as broker,
        broker.makefile("rb") as file,
    ):
        broker.sendall(struct.pack(">i", len(header + body)) + header + body)
        reply = file.read(int.from_bytes(file.read(4)))
    (whole_error,) = struct.unpack_from(">h", reply, 9)
    if whole_error:
        return False
    return not struct.unpack_from(">h", reply, reply.index(name) + len(name) + 5)[0]
