"""Subscribing to snapshots and anomaly events from Python. Importing this loads no Numba.

with Subscriber("localhost:9092") as subscriber:
    for snapshot in subscriber:
        print(snapshot.stream, snapshot.n, snapshot.covariance)
"""

from covstream.client.events import (
    Blame,
    Event,
    IncidentClosed,
    IncidentOpened,
    RowScored,
    SensorEvent,
)
from covstream.client.snapshot import (
    Anomaly,
    Bounds,
    Decayed,
    Forecast,
    Incident,
    Record,
    Sampling,
    Snapshot,
    Window,
)
from covstream.client.subscriber import Anomalies, Removed, Subscriber

__all__ = [
    "Anomalies",
    "Anomaly",
    "Blame",
    "Bounds",
    "Decayed",
    "Event",
    "Forecast",
    "Incident",
    "IncidentClosed",
    "IncidentOpened",
    "Record",
    "Removed",
    "RowScored",
    "Sampling",
    "SensorEvent",
    "Snapshot",
    "Subscriber",
    "Window",
]
