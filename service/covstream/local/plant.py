"""The demo's plant: machines whose sensors follow a load, and a round of faults that clear."""

import math
from typing import Literal, NamedTuple

import numpy as np
import orjson

from covstream.clock import now_ms
from covstream.records.messages import Outgoing
from covstream.settings import Settings

SETTINGS = {"window": 10_000, "half_life": 5000, "anomaly_rate": 0.01}
STORY = "A small plant. After 8 s, the flow of pump-3 drops out of line, and later recovers."
_TICK_MS = 50
_HISTORY_TICKS = 12_000  # due at the start, so that a fault is a small part of all time
_TICKS_AT_ONCE = 250  # The in-process cluster keeps only a few megabytes.
_ROUND_SECONDS = 110
_MEMORY = 0.3  # of a load, from one tick to the next


class _Sensor(NamedTuple):
    level: float
    spread: float
    load: float
    """How it follows the machine's load; `heat` likewise. What those leave is its own noise."""
    heat: float


_PUMP = {
    "flow": _Sensor(120, 6, 0.97, 0),
    "pressure": _Sensor(4.2, 0.2, -0.85, 0.1),
    "current": _Sensor(38, 2, 0.92, 0.25),
    "speed": _Sensor(1480, 25, 0.96, 0),
    "vibration": _Sensor(2.4, 0.3, 0.35, 0.6),
    "oil_temp": _Sensor(61, 1.5, 0.2, 0.9),
    "oil_level": _Sensor(74, 0.8, 0, -0.6),
}
_COMPRESSOR = {
    "air_flow": _Sensor(540, 30, 0.95, 0),
    "pressure": _Sensor(7.5, 0.3, 0.85, -0.2),
    "power": _Sensor(90, 5, 0.93, 0.25),
    "air_temp": _Sensor(82, 2, 0.4, 0.8),
    "dew_point": _Sensor(3, 0.6, -0.2, 0.65),
}
_CHILLER = {
    "supply_temp": _Sensor(6.5, 0.3, -0.8, 0.4),
    "return_temp": _Sensor(12, 0.5, 0.5, 0.75),
    "water_flow": _Sensor(210, 9, 0.93, 0),
    "power": _Sensor(145, 8, 0.92, 0.3),
}
MACHINES = {
    f"{kind}-{number}": sensors
    for kind, sensors, count in (
        ("pump", _PUMP, 4),
        ("compressor", _COMPRESSOR, 2),
        ("chiller", _CHILLER, 2),
    )
    for number in range(1, count + 1)
}


class Fault(NamedTuple):
    """From `start` to `end` seconds into each round.

    A sensor that is `astray` stays low whatever the load, yet within its usual range.
    """

    start: float
    end: float
    kind: Literal["astray", "silent", "stuck"]
    machines: tuple[str, ...]
    """They take turns, since a fault that keeps coming back is learnt as normal."""
    sensor: str


FAULTS = (
    Fault(8, 25, "astray", ("pump-3", "pump-1", "pump-4", "pump-2"), "flow"),
    Fault(38, 62, "silent", ("compressor-2", "compressor-1"), "dew_point"),
    Fault(55, 75, "astray", ("chiller-1", "chiller-2"), "power"),
    Fault(85, 100, "stuck", ("pump-2", "pump-4", "pump-1", "pump-3"), "vibration"),
)


class PlantFeed:
    """A JSON object for each machine, twenty times a second. It counts as the other feeds do."""

    done = False

    def __init__(self, settings: Settings) -> None:
        self.sent = self.rows = 0
        self._topic = settings.input_topics[0]
        self._random = np.random.default_rng(1)
        self._start_ms, self._tick = now_ms(), -_HISTORY_TICKS
        self._causes = self._random.standard_normal((len(MACHINES), 2))
        self._last: dict[str, dict[str, float]] = {}

    def due(self, seconds: float) -> list[Outgoing]:
        """The next of the records that have come due by `seconds` after the start."""
        due = []
        for _ in range(min(_TICKS_AT_ONCE, math.ceil(seconds * 1000 / _TICK_MS) - self._tick)):
            elapsed, fresh = self._tick * _TICK_MS, self._random.standard_normal(self._causes.shape)
            self._causes = _MEMORY * self._causes + (1 - _MEMORY**2) ** 0.5 * fresh
            for machine, (load, heat) in zip(MACHINES, self._causes.tolist(), strict=True):
                value = orjson.dumps(self._read(machine, load, heat, elapsed / 1000))
                at = self._start_ms + elapsed
                due.append(Outgoing(self._topic, machine.encode(), value, timestamp=at))
            self._tick += 1
        self.sent = self.rows = self.rows + len(due)
        return due

    def _read(self, machine: str, load: float, heat: float, seconds: float) -> dict[str, float]:
        sensors, faults, row = MACHINES[machine], _faults(machine, seconds), {}
        noises = self._random.standard_normal(len(sensors)).tolist()
        for (name, sensor), noise in zip(sensors.items(), noises, strict=True):
            own = (1 - sensor.load**2 - sensor.heat**2) ** 0.5
            usual = sensor.load * load + sensor.heat * heat + own * noise
            if faults.get(name) == "stuck":
                row[name] = self._last[machine][name]
            elif faults.get(name) != "silent":
                deviation = 0.4 * noise - 1.6 if name in faults else usual
                row[name] = round(1000 * (sensor.level + sensor.spread * deviation)) / 1000
        self._last[machine] = row
        return row


def _faults(machine: str, seconds: float) -> dict[str, str]:
    """The kind of fault that each of the machine's faulty sensors has."""
    rounds, into = divmod(seconds, _ROUND_SECONDS)
    return {
        fault.sensor: fault.kind
        for fault in FAULTS
        if rounds >= 0
        and fault.start <= into < fault.end
        and machine == fault.machines[int(rounds) % len(fault.machines)]
    }
