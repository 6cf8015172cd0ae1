"""Subscribing to snapshots from Python. Importing this loads no Numba.

with Subscriber("localhost:9092") as subscriber:
    for snapshot in subscriber:
        print(snapshot.stream, snapshot.n, snapshot.covariance)
"""

from covstream.client.snapshot import Bounds, Decayed, Forecast, Record, Sampling, Snapshot, Window
from covstream.client.subscriber import Removed, Subscriber

__all__ = [
    "Bounds",
    "Decayed",
    "Forecast",
    "Record",
    "Removed",
    "Sampling",
    "Snapshot",
    "Subscriber",
    "Window",
]
