"""What a torn transaction, or an operator, can do to the delta topic."""

from confluent_kafka import OFFSET_END, TopicPartition

from tests.support.waiting import wait_for

REPAIR = "deltas were lost or overlap; reading their input again"


def repeat(app):
    """Produce every committed delta a second time. Returns how many records that took."""
    records, producer = app.records("deltas"), app.new_producer()
    for record in records:
        stamp = record.timestamp()[1]
        producer.produce(record.topic(), record.value(), None, record.partition(), timestamp=stamp)
    assert producer.flush(60) == 0
    return len(records)


def delete(app):
    """Delete every delta, whether or not a checkpoint covers it."""
    delete_records(app, "deltas")


def delete_records(app, suffix):
    def deleted():
        everything = [
            TopicPartition(found.topic, found.partition, OFFSET_END)
            for found in app.partitions(app.topic(suffix))
        ]
        return not any(done.exception() for done in app.admin.delete_records(everything).values())

    wait_for(deleted, f"the {suffix} to be deleted")
