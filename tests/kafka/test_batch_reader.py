"""The native reader and confluent-kafka's give the same batches, on real Kafka."""

import ctypes
import gc
import logging
import sys
import time
from contextlib import closing

import numpy as np
import psutil
import pytest
from confluent_kafka import Consumer, TopicPartition, cimpl

from covstream.errors import CovstreamError
from covstream.kafka import batch_reader, librdkafka
from covstream.kafka.background import all_finish
from covstream.kafka.batch_reader import BatchReader
from covstream.kafka.librdkafka import NativeConsumer, RawMessage, Unavailable, check_layout
from covstream.kafka.reader import TO_THE_END, Displaced, Reader
from covstream.kernels.strings import Strings
from covstream.settings import load_settings
from tests.deploy.cluster import SecuredCluster, documented_acls
from tests.support.application import Application
from tests.support.needs import lacking
from tests.support.waiting import wait_for


class Fallback(BatchReader):
    _new_consumer = Reader._new_consumer


class Native(BatchReader):
    def _new_consumer(self):
        consumer = super()._new_consumer()
        assert isinstance(consumer, NativeConsumer)
        return consumer


class Ahead(Native):
    def fetch(self, most, timeout):
        return super().fetch(most, timeout, read_ahead=True)


either = pytest.mark.parametrize("kind", [Native, Fallback])


def records_of(fetched):
    for column in fetched.keys, fetched.values:  # keys are compared with their heads
        assert column.pack() == Strings.of(list(map(column.get, range(len(column))))).pack()
    return [
        (
            fetched.origin(i),
            fetched.keys.get(i),
            fetched.values.get(i),
            int(fetched.timestamps[i]),
            None if i in fetched.unreadable else fetched.headers.of_record(i),
        )
        for i in range(len(fetched))
    ]


def reading(kind, app, places, tuning=TO_THE_END, **settings):
    reader = kind(load_settings(**{"bootstrap_servers": app.address} | settings), tuning)
    reader.read_from(dict.fromkeys(places, 0))
    return closing(reader)


def read_to(reader, ends, most=100):
    found = []

    def is_done():
        while fetched := reader.fetch(most, 0.02):
            found.extend(records_of(fetched))
        return reader.positions == ends

    wait_for(is_done, lambda: f"{reader.positions} to reach {ends}", 30)
    return sorted(found)


def produce(producer, place, records, first=0):
    """Send (key, value, headers), and return them as they should be read."""
    expected = []
    for offset, (key, value, headers) in enumerate(records, first):
        ms = 2_000_000_000_000 + offset
        producer.produce(place[0], value, key, place[1], timestamp=ms, headers=headers)
        expected.append(((*place, offset), key, value, ms, headers))
    assert producer.flush(60) == 0
    return expected


def send_with_header_names(address, place, *names):
    """An empty record. It takes the C API, as confluent-kafka sends only names that are UTF-8."""
    library, topic, timestamp, header, end = ctypes.CDLL(cimpl.__file__), 1, 8, 9, 0
    producer = ctypes.c_void_p(librdkafka._new(0, {"bootstrap.servers": address}))
    fields = [topic, place[0].encode(), timestamp, ctypes.c_int64(1 << 41)]
    for name in names:
        fields += header, name, b"v", ctypes.c_ssize_t(1)
    library.rd_kafka_producev.argtypes = [ctypes.c_void_p]
    assert library.rd_kafka_producev(producer, *fields, end) == 0
    assert library.rd_kafka_flush(producer, 60_000) == 0
    library.rd_kafka_destroy(producer)


def one_partition(app, suffix="in", **config):
    app.create_topic(suffix, 1, **{"message_timestamp_after_max_ms": 1 << 62} | config)
    return app.topic(suffix), 0


def odd_records(seed):
    rng = np.random.default_rng(seed)

    def some_bytes():
        size = rng.choice([-1, 0, 1, 31, 255, 256, 65_535, 65_536], p=[0.16] * 6 + [0.02] * 2)
        return None if size < 0 else rng.bytes(size)

    names = ["", "a", "A", "traceparent", "größe", "n" * 300]
    for _ in range(60):
        headers = [(str(rng.choice(names)), some_bytes()) for _ in range(rng.choice([0, 0, 1, 4]))]
        yield some_bytes(), some_bytes(), headers
    yield b"many", b"headers", [(f"h{i}", b"%d" % i) for i in range(1000)]


def test_both_give_what_was_sent_under_every_compression(app):
    app.create_topic("many", 4, message_timestamp_after_max_ms=1 << 62)
    places = [one_partition(app), *((app.topic("many"), n) for n in range(4))]
    expected = []
    for seed, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
        producer = app.new_producer(compression_type=codec, linger_ms=20)
        compressible = [(b"key", b"the same again " * 50, [])] * 200
        expected += produce(producer, places[seed], [*odd_records(seed), *compressible])
    for kind, most in (Native, 1500), (Native, 7), (Ahead, 7), (Fallback, 1500):
        with reading(kind, app, places) as reader:
            assert read_to(reader, dict.fromkeys(places, 261), most) == sorted(expected)
            assert reader.lags() == dict.fromkeys(places, 0)


def test_both_pass_over_aborted_records_and_wait_for_open_transactions(app):
    place, producer = one_partition(app), app.new_producer(transactional_id=app.id)
    producer.init_transactions(60)
    sent = []
    for turn, end in enumerate([producer.commit_transaction, producer.abort_transaction, None]):
        producer.begin_transaction()
        sent.append(produce(producer, place, [(b"k", b"%d" % turn, [])] * 3, 4 * turn))
        if end:
            end(60)
    with reading(Native, app, [place]) as native, reading(Fallback, app, [place]) as fallback:
        for reader in native, fallback:
            assert read_to(reader, {place: 8}) == sent[0]
            assert reader.lags() == {place: 3}
        producer.commit_transaction(60)
        for reader in native, fallback:
            assert read_to(reader, {place: 12}) == sent[2]


def test_both_set_a_header_name_that_is_not_utf8_aside(app):
    place = one_partition(app)
    sent = produce(app.producer, place, [(b"k", b"v", [("a", b"1")])])
    send_with_header_names(app.address, place, b"a", b"\xff")
    sent += produce(app.producer, place, [(b"k", b"v", [("\ufffd", b"4")])], first=2)
    for kind in Native, Fallback:
        with reading(kind, app, [place], tuning=None) as reader:
            fetched = wait_for(lambda: reader.fetch(3, 30), "the records")
        assert records_of(fetched) == [sent[0], ((*place, 1), None, None, 1 << 41, None), sent[1]]
        assert fetched.headers.of_record(1) == []
        assert records_of(fetched.readable()) == sent


@either
def test_pausing_and_adding_partitions_lose_and_repeat_nothing(app, kind):
    places = [one_partition(app, suffix) for suffix in "ab"]
    sent = [produce(app.producer, place, [(b"k", b"v", [])] * 50) for place in places]
    with reading(kind, app, places[:1]) as reader:
        first = records_of(wait_for(lambda: reader.fetch(1, 0.05), "a record"))
        reader.pause(places[:1])
        reader.add({places[1]: 10})
        assert read_to(reader, {places[0]: 1, places[1]: 50}) == sent[1][10:]
        reader.pause(())
        assert first + read_to(reader, dict.fromkeys(places, 50)) == sent[0]


def test_a_batch_that_is_read_ahead_counts_only_once_it_is_returned(app):
    places = [one_partition(app, suffix) for suffix in "ab"]
    sent = [produce(app.producer, place, [(b"k", b"v", [])] * 50) for place in places]
    with reading(Ahead, app, places[:1]) as reader:
        first = records_of(wait_for(lambda: reader.fetch(5, 0.05), "some records"))
        reader.pause(places[:1])
        reader.add({places[1]: 10})
        assert reader.positions == {places[0]: len(first), places[1]: 10}
        reader.pause(())
        assert first + read_to(reader, dict.fromkeys(places, 50)) == sent[0] + sent[1][10:]

        reader.read_from({places[0]: 0})
        wait_for(lambda: reader.fetch(5, 0.05), "some records")
        reader.read_from({places[0]: 40})
        assert read_to(reader, {places[0]: 50}) == sent[0][40:]


@either
def test_an_offset_that_is_gone_is_reported_and_moves_no_position(app, kind):
    place = one_partition(app)
    sent = produce(app.producer, place, [(b"k", b"v", [])] * 5)
    for deletion in app.admin.delete_records([TopicPartition(*place, 3)]).values():
        deletion.result()
    with reading(kind, app, [place]) as reader:
        with pytest.raises(Displaced) as raised:
            read_to(reader, {place: 5})
        assert (raised.value.tp, reader.positions) == (place, {place: 0})
        reader.read_from({place: 3})
        assert read_to(reader, {place: 5}) == sent[3:]


@either
def test_the_librarys_log_reaches_ours(app, kind, caplog):
    place, tuning = one_partition(app), {"linger.ms": 1}
    with reading(kind, app, [place], tuning) as reader:
        wait_for(lambda: reader.fetch(1, 0.01) or caplog.records, "a warning")
    (record,) = (r for r in caplog.records if r.name == "covstream.librdkafka")
    assert record.levelno == logging.WARNING
    assert record.getMessage().startswith("CONFWARN [covstream#consumer-")


def test_a_bad_property_is_named(app):
    with (
        reading(BatchReader, app, [("topic", 0)], kafka={"fetch.min.bytes": "many"}) as reader,
        pytest.raises(CovstreamError, match="COVSTREAM_KAFKA_FETCH_MIN_BYTES"),
    ):
        reader.fetch(1, 0)


@pytest.fixture
def unchecked():
    """Forgets what was found and said about the library, before the test and after it."""
    caches = librdkafka.api, check_layout, batch_reader._say_once
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def swapped(first, second):
    names = {first: second, second: first}
    fields = [(names.get(name, name), kind) for name, kind in RawMessage._fields_]
    return type("Swapped", (ctypes.Structure,), {"_fields_": fields})


@pytest.mark.parametrize(
    "fields", [("key", "value"), ("key_size", "value_size"), ("key", "offset"), ("topic", "key")]
)
def test_another_layout_is_noticed(monkeypatch, unchecked, fields):
    monkeypatch.setattr(librdkafka, "RawMessage", swapped(*fields))
    with pytest.raises(Unavailable, match="not laid out"):
        check_layout()


@pytest.mark.parametrize("reason", ["not laid out", "cannot be found"])
def test_it_falls_back_and_says_why(app, monkeypatch, caplog, unchecked, reason):
    place = one_partition(app)
    sent = produce(app.producer, place, [(b"k", b"v", [])])
    if reason == "not laid out":
        monkeypatch.setattr(librdkafka, "RawMessage", swapped("error", "partition"))
    else:
        monkeypatch.setitem(librdkafka._SIGNATURES, "no_such_function", (None,))
    with caplog.at_level(logging.INFO), reading(BatchReader, app, [place]) as reader:
        assert read_to(reader, {place: 1}) == sent
    assert caplog.text.count(reason) == 1


def test_a_login_that_needs_python_falls_back(app, caplog, unchecked):
    login = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "OAUTHBEARER"}
    login["oauth_cb"] = lambda _: ("token", time.time() + 600)
    with caplog.at_level(logging.INFO), reading(BatchReader, app, [("t", 0)], login) as reader:
        assert not reader.fetch(1, 0)
        assert isinstance(reader._consumer, Consumer)
    assert "the login needs a Python callback" in caplog.text


@pytest.mark.slow
def test_both_log_in_over_tls_and_name_a_denied_topic(tmp_path):
    cluster = SecuredCluster(tmp_path)
    with cluster.broker:
        app = Application(cluster.broker.address, tmp_path)
        cluster.grant(documented_acls(app.id))
        allowed, denied = one_partition(app, "observations"), one_partition(app, "dead-letters")
        sent = produce(app.producer, allowed, odd_records(0))
        login = {
            name.removeprefix("COVSTREAM_KAFKA_").lower().replace("_", "."): value
            for name, value in cluster.variables("worker", app.id).items()
            if "_KAFKA_" in name
        }
        settings = {"bootstrap_servers": cluster.address, "application_id": app.id, "kafka": login}
        for kind in Native, Fallback:
            with reading(kind, app, [allowed], **settings) as reader:
                assert read_to(reader, {allowed: len(sent)}) == sent
                reader.add({denied: 0})
                with pytest.raises(CovstreamError, match=f"reading topic {denied[0]} was denied"):
                    read_to(reader, {})


class Heap(ctypes.Structure):
    """glibc's struct mallinfo2"""

    _fields_ = (("fields", ctypes.c_size_t * 10),)


def allocated_bytes():
    """Resident memory would not do, as each thread's heap keeps tens of MB that have been freed."""
    if not (mallinfo2 := getattr(ctypes.CDLL(None), "mallinfo2", None)):
        lacking("needs glibc 2.33 or later, to count the bytes that are allocated")
    mallinfo2.restype = Heap
    _, _, _, _, mapped, _, _, in_heaps, _, _ = mallinfo2().fields
    return mapped + in_heaps


@pytest.mark.long
def test_nothing_leaks_over_millions_of_records_and_many_clients(app):
    """One leaked block of 32 bytes for each record, or of 10 KB for each client, would show."""
    place, count, process = one_partition(app), 50_000, psutil.Process()
    records = [(b"key", b"v" * 100, [("trace", b"t" * 55)] * (i % 3)) for i in range(count)]
    produce(app.producer, place, records)

    def usage_after(turns):
        for _ in range(turns):
            with reading(Native, app, [place]) as reader:
                while reader.positions[place] < count:
                    reader.fetch(1500, 0.01, read_ahead=True)
                for _ in range(500):
                    reader.fetch(1500, 0)
                    reader.lags()
                reader.read_from({place: count + 1})
                with pytest.raises(Displaced):
                    read_to(reader, {})
                reader.read_from({place: 0})  # and close it with records in its queue
                wait_for(lambda: reader.fetch(1, 0.05), "a record")
        wait_for(all_finish, "the clients to close")
        gc.collect()
        memory = allocated_bytes(), sys.getallocatedblocks()
        return np.array([*memory, process.num_fds(), process.num_threads()])

    before = usage_after(10)
    memory, objects, files, threads = usage_after(100) - before
    print(f"{100 * count:,} records and 300 clients: {memory:+,} bytes, {objects:+,} objects")
    assert memory < 3e6
    assert objects < 3000  # each client fetches hundreds of times
    assert max(files, threads) <= 0
