"""How long snapshots pause when one broker of three is killed."""

import time

from tests.faults.cluster import TRANSACTIONS, Cluster, coordinated_by
from tests.faults.load import Load
from tests.support.application import Application


def failover(bench):
    """Two workers and the brokers have their default timeouts. Time runs from the signal until
    a subscriber has seen, in every stream, a row that was sent after it."""
    with Cluster({}) as cluster:
        app = Application(cluster.address, bench.folder, window="60s")
        roles = {
            "a delta partition's leader": (app.topic("deltas"), 0),
            "the input group's coordinator": coordinated_by(app.id),
            "the merge group's coordinator": coordinated_by(f"{app.id}.merge"),
            "the transaction coordinator": (TRANSACTIONS, 0),
        }
        try:
            for _ in range(2):
                app.start_worker().ready()
            with Load(app) as load:
                for role, place in list(roles.items()) * bench.repeats:
                    load.advance()
                    with cluster.killed(cluster.leader(place)):
                        killed_at = time.monotonic()
                        load.advance()
                        seconds = time.monotonic() - killed_at
                        bench.record(f"snapshots resume after the death of {role}, s", seconds)
            load.take_the_topic_as_sent()
            load.check()
        finally:
            app.close()
