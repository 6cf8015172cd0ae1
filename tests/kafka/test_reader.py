"""The reader, on real Kafka."""

from contextlib import closing

from covstream.kafka.reader import Reader
from covstream.settings import load_settings
from tests.support.waiting import wait_for


def test_pausing_loses_and_repeats_nothing_that_was_fetched_ahead(app):
    for partition in 0, 1:
        app.send(b"key", range(50), partition=partition)
    places, read = [(app.topic("observations"), partition) for partition in (0, 1)], []

    def reads(count, most):
        read.extend((m.partition(), m.offset()) for m in reader.poll(most, 0.05))
        return len(read) >= count

    with closing(Reader(load_settings(bootstrap_servers=app.address))) as reader:
        reader.read_from(dict.fromkeys(places, 0))
        wait_for(lambda: reads(1, most=1), "a record")
        wait_for(lambda: len(reader.ends()) == 2, "both partitions to be fetched")
        reader.pause(places)
        assert not reads(2, most=100)
        reader.pause(())
        wait_for(lambda: reads(100, most=100), lambda: f"more than {len(read)} records", 20)
    assert sorted(read) == [(partition, offset) for partition in (0, 1) for offset in range(50)]
