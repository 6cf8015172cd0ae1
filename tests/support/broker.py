"""Real Apache Kafka for the tests, started by the code behind `covstream broker`."""

from contextlib import suppress

import psutil

from covstream.local.broker import KAFKA, LocalBroker
from covstream.local.java import Unavailable, class_path, find_java
from tests.support.needs import lacking


def java_command(coordinates):
    """The start of a command line that runs a class from these Maven coordinates."""
    try:
        return [find_java(), "-cp", class_path(coordinates)]
    except Unavailable as error:
        return lacking(f"needs Java and {coordinates[0]}: {error}")


def new_broker(**kwargs):
    """An unstarted LocalBroker."""
    java_command(KAFKA)
    return LocalBroker(**kwargs)


def still_running(processes):
    """Those of these psutil processes that have not ended."""
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive
