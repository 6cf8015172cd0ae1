"""An application on a real broker: its worker processes, a producer and a subscriber."""

import json
import os
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request
import uuid
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import wait_for

COVSTREAM = [sys.executable, "-m", "covstream"]
CLIENT = {
    "log_level": 0,
    "reconnect.backoff.max.ms": 500,
    "socket.timeout.ms": 10_000,
    "topic.metadata.refresh.interval.ms": 2000,
    "metadata.max.age.ms": 900_000,
}


def patched(code):
    """The command, after some Python of the test's."""
    main = "import sys; from covstream.cli.main import main; sys.exit(main())"
    return [sys.executable, "-c", f"{code}\n{main}"]


class WorkerProcess:
    """`covstream run`, with its log in a file."""

    def __init__(self, environment, log_file, command=COVSTREAM):
        self.log_file = log_file
        with log_file.open("wb") as log:
            self.process = subprocess.Popen([*command, "run"], env=environment, stderr=log)

    @property
    def log(self):
        return self.log_file.read_text()

    def events(self, message):
        lines = [line for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [event for event in map(json.loads, lines) if event["message"] == message]

    def get(self, path):
        """The status and body of an HTTP request."""
        port = self.wait(lambda: self.events("starting"), "the worker to start")[0]["http_port"]
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as reply:
            with reply:
                return reply.code, ""

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def wait(self, condition, what, timeout=120):
        """Wait for a condition, and fail at once if the worker ends first."""

        def check():
            result = condition()
            assert result or self.process.poll() is None, f"the worker ended:\n{self.log[-3000:]}"
            return result

        return wait_for(check, lambda: f"{what}\n{self.log[-3000:]}", timeout)

    def ready(self):
        self.wait(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log[-3000:]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def refusal(self):
        """The one line with which the worker exits 2."""
        assert self.process.wait(120) == 2, self.log[-3000:]
        assert "Traceback" not in self.log
        line = self.log.splitlines()[-1]
        return json.loads(line)["message"] if line.startswith("{") else line


class Subscriber(threading.Thread):
    """Follows the output topic as `read_committed`, and notes every time that an n goes down."""

    def __init__(self, app):
        super().__init__(daemon=True)
        self.latest = {}
        self.decreases = []
        self.tombstones = []
        self.stopping = threading.Event()
        self._app = app
        self.start()

    def run(self):
        topic = self._app.topic("snapshots")
        with closing(self._app.consumer()) as consumer:
            while not (places := self._app.partitions(topic)):
                if self.stopping.wait(0.1):
                    return
            consumer.assign(places)
            while not self.stopping.is_set():
                for message in consumer.consume(500, 0.05):
                    if not message.error():
                        self._note(message.key(), message.value())

    def _note(self, key, value):
        if value is None:
            self.latest.pop(key, None)
            self.tombstones.append(key)
            return
        snapshot = json.loads(value)
        if snapshot["n"] < self.n(key):
            self.decreases.append((key, self.n(key), snapshot["n"]))
        self.latest[key] = snapshot

    def n(self, key):
        return self.latest.get(key, {"n": 0})["n"]


class Application:
    """Keyword arguments named `settings` are COVSTREAM_* variables, in lower case."""

    def __init__(self, address, folder, **settings):
        self.id = f"test-{uuid.uuid4().hex[:8]}"
        self.address = address
        self.folder = folder
        self.settings = {
            "bootstrap_servers": address,
            "application_id": self.id,
            "features": "3",
            "partitions": 3,
            "snapshot_interval_ms": 100,
            "http_port": 0,
        } | settings
        self.workers = []
        self._client = CLIENT | {"bootstrap.servers": address}
        self.admin = AdminClient(self._client)
        self.producer = self.new_producer()
        self._subscriber = None

    def topic(self, suffix):
        return f"{self.id}.{suffix}"

    def environment(self, **settings):
        own = {f"COVSTREAM_{k.upper()}": str(v) for k, v in (self.settings | settings).items()}
        return {k: v for k, v in os.environ.items() if not k.startswith("COVSTREAM_")} | own

    def start_worker(self, command=COVSTREAM, **settings):
        log_file = self.folder / f"{self.id}-worker-{len(self.workers)}.log"
        self.workers.append(WorkerProcess(self.environment(**settings), log_file, command))
        return self.workers[-1]

    def command(self, *arguments, **settings):
        """Run a covstream command to its end."""
        return subprocess.run(
            [*COVSTREAM, *map(str, arguments)],
            env=self.environment(**settings),
            capture_output=True,
            text=True,
            timeout=120,
        )

    def new_producer(self, **config):
        defaults = {
            "enable.idempotence": True,
            "max.in.flight": 1,  # or a new topic can lose a first batch that is reported delivered
            "message.max.bytes": 100 << 20,
            "batch.size": 900_000,
        }
        return Producer(
            self._client | defaults | {k.replace("_", "."): v for k, v in config.items()}
        )

    def consumer(self, **config):
        defaults = {"group.id": f"{self.id}.test", "enable.auto.commit": False}
        defaults |= {"fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 10}
        return Consumer(
            self._client | defaults | {k.replace("_", "."): v for k, v in config.items()}
        )

    def create_topic(self, suffix, partitions=3, **config):
        name, config = self.topic(suffix), {k.replace("_", "."): str(v) for k, v in config.items()}
        self.admin.create_topics([NewTopic(name, partitions, -1, config=config)])[name].result()
        wait_for(lambda: self.partitions(name), f"topic {name}")

    def partitions(self, topic):
        """The topic's partitions, at their beginning; none if it does not exist."""
        found = self.admin.list_topics(timeout=60).topics.get(topic)
        return (
            [TopicPartition(topic, n, OFFSET_BEGINNING) for n in found.partitions] if found else []
        )

    def send(self, key, values, topic="observations", **options):
        """Produce records and wait for them. What is not bytes or None goes as JSON."""
        if not self.partitions(self.topic(topic)):
            self.admin.create_topics([NewTopic(self.topic(topic), 3, -1)])[
                self.topic(topic)
            ].exception()
        errors = []
        for value in values.tolist() if hasattr(values, "tolist") else values:
            raw = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            self.producer.produce(
                self.topic(topic), raw, key, on_delivery=lambda e, _: errors.append(e), **options
            )
        assert self.producer.flush(60) == 0
        assert not any(errors), errors

    def records(self, suffix):
        """Every committed record that is in a topic now."""
        places, found = self.partitions(self.topic(suffix)), []
        with closing(self.consumer(enable_partition_eof=True)) as consumer:
            consumer.assign(places)
            unfinished = {place.partition for place in places}
            while unfinished:
                message = consumer.poll(60)
                if message.error():
                    unfinished.discard(message.partition())
                else:
                    found.append(message)
        return found

    @property
    def subscriber(self):
        self._subscriber = self._subscriber or Subscriber(self)
        return self._subscriber

    def snapshot(self, key, n, timeout=120):
        """The stream's snapshot once it has n rows. Fails if it has more."""

        def progress():
            logs = "\n".join(worker.log[-2000:] for worker in self.workers[-3:])
            return f"{key} to go from {self.subscriber.n(key)} to {n} rows\n{logs}"

        def arrived():
            running = any(worker.process.poll() is None for worker in self.workers)
            assert running or not self.workers, f"no worker is left for {progress()}"
            return self.subscriber.n(key) >= n and self.subscriber.latest.get(key)

        snapshot = wait_for(arrived, progress, timeout)
        assert snapshot["n"] == n, f"{key} has {snapshot['n']} rows, not {n}"
        return snapshot

    def close(self):
        for worker in self.workers:
            worker.kill()
        if self._subscriber:
            self._subscriber.stopping.set()
            self._subscriber.join(10)
