"""A way to the brokers on which requests come late, replies get lost, or nothing gets through."""

import random
import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

from covstream.local.broker import HOST

_PRODUCE, _END_TXN, _CONSUMER_GROUP_HEARTBEAT = (key.to_bytes(2) for key in (0, 26, 68))
_NO_ASSIGNMENT = b"\xff\x00"  # how that reply ends: a null, and no tagged fields


def _kind(request):
    """An EndTxn of version 0 or 1 ends with whether it commits."""
    if request[:2] == _END_TXN:
        return "commit" if request[-1] else "abort"
    return "produce" if request[:2] == _PRODUCE else None


class Relay:
    """Passes connections on, by `routes`: from a port of its own to a broker's."""

    def __init__(self, routes):
        self.address = ",".join(f"{HOST}:{port}" for port in routes)
        self.assignments_to_lose = 0
        """How many more of the KIP-848 heartbeats' replies that carry an assignment get lost."""
        self.to_delay = Counter()
        """How many more commits, aborts and produces have their connection cut, and come late."""
        self.delivered_late = Counter()
        self._routes = routes
        self._open = {target: threading.Event() for target in routes.values()}
        self._random = random.Random(0)
        self._lock = threading.Lock()
        self._servers = []
        self._traps = []

    def __enter__(self):
        for port, target in self._routes.items():
            self._open[target].set()
            self._servers.append(socket.create_server((HOST, port)))
            _start(self._accept, self._servers[-1], target)
        return self

    def __exit__(self, *_):
        for server in self._servers:
            server.shutdown(socket.SHUT_RDWR)
            server.close()

    @contextmanager
    def partitioned(self, targets):
        """Nothing passes to or from these ports. As with TCP, what was sent arrives afterwards."""
        for target in targets:
            self._open[target].clear()
        try:
            yield
        finally:
            for target in targets:
                self._open[target].set()

    @contextmanager
    def holding_a_commit(self):
        """Waits for the next commit of a transaction, and lets it through afterwards."""
        caught, released = threading.Event(), threading.Event()
        self._traps.append((caught, released))
        try:
            assert caught.wait(150), "no transaction was committed"
            yield
        finally:
            released.set()

    def _accept(self, server, target):
        with suppress(OSError):
            while True:
                _start(self._serve, server.accept()[0], target)

    def _serve(self, client, target):
        heartbeats = set()  # by correlation id

        def request_passes(request):
            self._open[target].wait()
            if request[:2] == _CONSUMER_GROUP_HEARTBEAT:
                heartbeats.add(request[4:8])
            if self._takes_delay(kind := _kind(request)):
                client.shutdown(socket.SHUT_RDWR)
                _start(self._deliver_late, kind, request, target)
                raise ConnectionAbortedError
            with suppress(IndexError):
                if kind == "commit":
                    caught, released = self._traps.pop()
                    caught.set()
                    released.wait()
            return True

        def reply_passes(reply):
            self._open[target].wait()
            assigns = reply[:4] in heartbeats and not reply.endswith(_NO_ASSIGNMENT)
            with self._lock:
                lost = assigns and self.assignments_to_lose > 0
                self.assignments_to_lose -= lost
            return not lost

        with client, suppress(OSError), socket.create_connection((HOST, target)) as broker:
            replies = _start(_copy, broker, client, reply_passes)
            _copy(client, broker, request_passes)
            replies.join()

    def _takes_delay(self, kind):
        """Not every request in a row, or a client's repeat would never get through first."""
        with self._lock:
            delayed = self.to_delay[kind] > 0 and self._random.random() < 0.5
            self.to_delay[kind] -= delayed
        return delayed

    def _deliver_late(self, kind, request, target):
        time.sleep(self._random.uniform(0.3, 1.3))
        with suppress(OSError), socket.create_connection((HOST, target), timeout=30) as broker:
            broker.sendall(len(request).to_bytes(4) + request)
            broker.recv(1)
        with self._lock:
            self.delivered_late[kind] += 1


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
