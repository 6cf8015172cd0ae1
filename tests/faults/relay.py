"""A way to the brokers on which chosen replies get lost."""

import socket
import threading
from contextlib import ExitStack, suppress

from covstream.local.broker import HOST

_CONSUMER_GROUP_HEARTBEAT = (68).to_bytes(2)
_NO_ASSIGNMENT = b"\xff\x00"  # how that reply ends: a null, and no tagged fields


class Relay:
    """Passes connections on, by `routes`: from a port of its own to a broker's."""

    def __init__(self, routes):
        self.address = ",".join(f"{HOST}:{port}" for port in routes)
        self.assignments_to_lose = 0
        """How many more of the KIP-848 heartbeats' replies that carry an assignment get lost."""
        self._routes = routes
        self._lock = threading.Lock()
        self._servers = []

    def __enter__(self):
        for port, target in self._routes.items():
            self._servers.append(socket.create_server((HOST, port)))
            _start(self._accept, self._servers[-1], target)
        return self

    def __exit__(self, *_):
        for server in self._servers:
            server.shutdown(socket.SHUT_RDWR)
            server.close()

    def _accept(self, server, target):
        with suppress(OSError):
            while True:
                _start(self._serve, server.accept()[0], target)

    def _serve(self, client, target):
        heartbeats = set()  # by correlation id

        def request_passes(request):
            if request[:2] == _CONSUMER_GROUP_HEARTBEAT:
                heartbeats.add(request[4:8])
            return True

        def reply_passes(reply):
            assigns = reply[:4] in heartbeats and not reply.endswith(_NO_ASSIGNMENT)
            with self._lock:
                lost = assigns and self.assignments_to_lose > 0
                self.assignments_to_lose -= lost
            return not lost

        with client, suppress(OSError), socket.create_connection((HOST, target)) as broker:
            replies = _start(_copy, broker, client, reply_passes)
            _copy(client, broker, request_passes)
            replies.join()


def _copy(source, sink, passes):
    """Kafka's frames, each of which starts with its size, until either side hangs up."""
    with suppress(OSError), ExitStack() as stack:
        stack.callback(sink.shutdown, socket.SHUT_RDWR)
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        frames = stack.enter_context(source.makefile("rb"))
        while size := frames.read(4):
            if passes(frame := frames.read(int.from_bytes(size))):
                sink.sendall(size + frame)


def _start(job, *arguments):
    thread = threading.Thread(target=job, args=arguments, daemon=True)
    thread.start()
    return thread
