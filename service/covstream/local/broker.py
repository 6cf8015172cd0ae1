"""One node of Apache Kafka, in KRaft mode, on loopback. By default it is a cluster of its own."""

import json
import random
import shutil
import socket
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn, Self

from covstream.errors import CovstreamError
from covstream.local.child import Child
from covstream.local.java import class_path, find_java

# Not 4.4.0, which can leave a transaction open for ever when it restarts (KAFKA-20734).
KAFKA_VERSION = "4.2.2"
LOGGER = "org.slf4j:slf4j-simple:1.7.36"
KAFKA = (f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}", LOGGER)
HOST = "127.0.0.1"

_CLUSTER_ID = "Y292c3RyZWFtLWxvY2FsLg"
_START_SECONDS = 180
_SERVER_JVM = ("-Xms1g", "-Xmx1g", "-XX:+UseParallelGC")
_TOOL_JVM = ("-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.num.partitions": 2,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 2,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
}


def free_port() -> int:
    """A free loopback port, below the range from which outgoing connections take theirs."""
    while True:
        port = random.SystemRandom().randrange(12000, 32000)
        if _bind_error(port) is None:
            return port


def _bind_error(port: int) -> OSError | None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            return error
    return None


class LocalBroker:
    """Apache Kafka as a child process. It can be stopped or killed, then started again.

    Port 0 picks a free one. Without `data_dir` the data lasts until the `with` block ends or the
    object is dropped. `properties` go on top of the server's, and may be changed between starts;
    other listeners must keep `CONTROLLER` on `controller_port`. `format_args` are added to
    Kafka's `StorageTool format`.
    """

    def __init__(
        self,
        port: int = 0,
        data_dir: Path | str | None = None,
        properties: Mapping[str, object] | None = None,
        format_args: Sequence[str] = (),
        jvm_options: Sequence[str] = _SERVER_JVM,
    ) -> None:
        self.port = port or free_port()
        self.controller_port = free_port()
        self.address = f"{HOST}:{self.port}"
        self.properties = dict(properties or {})
        self._format_args, self._jvm_options = format_args, jvm_options
        self._scratch = Path(tempfile.mkdtemp(prefix="covstream-kafka-"))
        self._remove_scratch = weakref.finalize(self, shutil.rmtree, self._scratch, True)
        self.data_dir = Path(data_dir or self._scratch).absolute()
        self.log_file = self.data_dir / "kafka.log"
        self._child: Child | None = None
        self._claim = ExitStack()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop Kafka, and delete its data unless there is a `data_dir`."""
        self.stop()
        self._remove_scratch()

    @property
    def pid(self) -> int | None:
        """The JVM's process id, while it runs."""
        return self._child.pid if self._child and self._child.running else None

    def start(self) -> Self:
        """Block until Kafka serves clients. Raises CovstreamError if it cannot."""
        start_together([self])
        return self

    def launch(self) -> None:
        """Start the JVM, if it is not running, and wait for nothing more."""
        if self.pid:
            return
        if error := _bind_error(self.port):
            raise CovstreamError(
                f"cannot listen on {self.address}: {error.strerror}; choose another --port"
            )
        self.kill()
        topics = self._claim_data_dir()
        config = self._write_config(topics)
        if not (topics / "meta.properties").exists():
            arguments = ["format", "-t", _CLUSTER_ID, "-c", config, *self._format_args]
            tool = self._launch(_TOOL_JVM, "kafka.tools.StorageTool", *arguments)
            if tool.wait():
                self._fail(tool, "could not format its storage")
        self._launch(self._jvm_options, "kafka.Kafka", config)

    def serves(self, overdue: bool = False) -> bool:
        """Whether the launched node takes clients yet. Raises CovstreamError if it never will."""
        assert self._child, "not launched"
        if "Kafka Server started" in self._child.output():
            return True
        if overdue or not self._child.running:
            self._fail(self._child, "did not start")
        return False

    def wait(self) -> NoReturn:
        """Block while Kafka runs; raises CovstreamError if it ends."""
        assert self._child, "not started"
        self._fail(self._child, f"ended with exit code {self._child.wait()}")

    def stop(self) -> None:
        """Shut Kafka down cleanly, keeping its data."""
        if self._child:
            self._child.stop()
        self._claim.close()

    def kill(self) -> None:
        """Crash Kafka with SIGKILL, keeping its data."""
        if self._child:
            self._child.kill()
        self._claim.close()

    def _claim_data_dir(self) -> Path:
        topics = self.data_dir / "kafka-data"
        if "," in str(topics):  # Kafka would take it for a list of folders.
            raise CovstreamError(f"Kafka cannot use a path with a comma: {self.data_dir}")
        try:
            topics.mkdir(parents=True, exist_ok=True)
            # Kafka takes its own lock too late: a second server would by then have written to the
            # metadata log, and so crashed the first.
            lock = self._claim.enter_context(self.log_file.open("ab"))
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CovstreamError(
                f"another broker is using {self.data_dir}; stop it or choose another --data-dir"
            ) from None
        except OSError as error:
            raise CovstreamError(
                f"cannot keep data in {self.data_dir}: {error.strerror}; choose another --data-dir"
            ) from None
        return topics

    def _write_config(self, topics: Path) -> str:
        controller = f"{HOST}:{self.controller_port}"
        properties = {
            **_PROPERTIES,
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": topics,
            **self.properties,
        }
        config = self._scratch / "server.properties"
        config.write_text("".join(f"{k}={_escaped(v)}\n" for k, v in properties.items()))
        return str(config)

    def _launch(self, options: Sequence[str], *arguments: str) -> Child:
        command = [
            find_java(),
            *options,
            "-XX:-UsePerfData",
            "-Djava.net.preferIPv4Stack=true",
            f"-Djava.io.tmpdir={self._scratch}",
            "-Dorg.slf4j.simpleLogger.showDateTime=true",
            "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSZ",
            "-cp",
            class_path(KAFKA),
            *arguments,
        ]
        self._child = Child(command, self.log_file, scratch=self._scratch)
        return self._child

    def _fail(self, child: Child, what: str) -> NoReturn:
        child.print_tail()
        raise CovstreamError(f"Kafka {what}; the end of its log is above")


def start_together(nodes: Sequence[LocalBroker]) -> None:
    """Block until all serve clients, which none does before a majority of its cluster is up."""
    try:
        for node in nodes:
            node.launch()
        deadline = time.monotonic() + _START_SECONDS
        while sum(node.serves(time.monotonic() > deadline) for node in nodes) < len(nodes):
            time.sleep(0.05)
    except BaseException:
        for node in nodes:
            node.kill()
        raise


def _escaped(value: object) -> str:
    """A value as a Java properties file holds it, whose escapes are those of JSON."""
    return (
        json.dumps(value if isinstance(value, bool) else str(value))
        .removeprefix('"')
        .removesuffix('"')
    )
