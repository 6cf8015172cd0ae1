"""ANOMALY_RATE: a score for each row, and events for incidents and for sensors that fail."""

from itertools import compress

import numpy as np
import orjson

from covstream.estimators.estimator import Context, Estimator, Event, Fields, Setup
from covstream.kernels.arrays import gather, lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints, Records
from covstream.notices import warn_once
from covstream.records.envelope import Unpacker, packed
from covstream.records.messages import stream_name
from covstream.records.pieces import ROWS, SUMMARY, Pieces
from covstream.settings import PREFIX, Settings
from covstream.stats.anomaly.events import REASONS, ROW, SENSOR_SILENT, TYPES, Events
from covstream.stats.anomaly.scorers import MOST_FEATURES, Scorers
from covstream.stats.anomaly.state import SILENT, STUCK
from covstream.stats.selection import Selection

SCHEMA = 1
"""Of docs/schemas/event.schema.json."""
_SUMMARIES = "sends summaries, which have no rows to score"
_TOO_WIDE = f"has more than {MOST_FEATURES} features, too many to score; see {PREFIX}FEATURES"
_OUT_OF_ORDER = (
    "has rows out of the order of their event times, which hides faults; send each stream in "
    f"order to one partition, set {PREFIX}SAMPLE, or give a file --sort"
)
_NOTHING: Fields = {"scored": 0, "alarms": 0, "incident": None, "silent": [], "stuck": []}


class Anomaly(Estimator):
    """Its section of a checkpoint is how many rows could not be scored, and then the scorer."""

    name = "anomaly"
    needs_rows = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings = setup.settings
        assert settings.anomaly_rate
        every_row = settings.anomaly_output == "rows"
        options = settings.anomaly_rate, settings.anomaly_baseline, every_row
        self._scorers = Scorers(setup.p, *options) if setup.p <= MOST_FEATURES else None
        self._unscored = np.zeros(0, "<i8")

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.anomaly_rate is not None

    @property
    def nbytes(self) -> int:
        return len(self._unscored) * self.stream_bytes

    @property
    def stream_bytes(self) -> int:
        return row_bytes(self._unscored) + (self._scorers.stream_bytes if self._scorers else 0)

    @property
    def snapshot_size(self) -> tuple[int, int]:
        return 0, 4  # the silent and the stuck features, by name

    def resize(self, slots: int) -> None:
        self._unscored = lengthened(self._unscored, slots)
        if self._scorers:
            self._scorers.resize(slots)

    def clear(self, slot: int) -> None:
        self._unscored[slot] = 0
        if self._scorers:
            self._scorers.clear(slot)

    def add(self, pieces: Pieces, context: Context) -> None:
        headers, starts, p = pieces.headers, pieces.starts(), self.setup.p
        summaries, rows = headers["kind"] == SUMMARY, headers["kind"] == ROWS
        sizes = pieces.values[starts[summaries] + 2]
        self._pass_over(headers["stream"][summaries], sizes, _SUMMARIES)
        slots, counts, starts = headers["stream"][rows], headers["count"][rows], starts[rows]
        if not self._scorers:
            self._pass_over(slots, counts, _TOO_WIDE)
            return
        times = gather(pieces.values, starts, counts).astype(np.int64)
        values = gather(pieces.values, starts + counts, counts * p).reshape(-1, p)
        out_of_order = self._scorers.streams.heads["out_of_order"]
        before = out_of_order[slots]
        found = self._scorers.score(slots.repeat(counts), values, times, context.observed)
        for slot in slots[out_of_order[slots] > before][:1]:
            self._warn(slot, _OUT_OF_ORDER)
        self._publish(found)

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        columns, section = selection.features if selection else None, packed(self._unscored[slot])
        if self._scorers and (columns is None or len(columns) <= MOST_FEATURES):
            section += self._scorers.save(slot, columns)
        return section

    def load(self, slot: int, saved: bytes) -> None:
        section = Unpacker(saved)
        self._unscored[slot] = section.number()
        if self._scorers and section:
            self._scorers.load(slot, bytes(section.rest()))

    def describe(self, slots: Ints) -> list[Fields]:
        states = self._states(self._scorers, slots) if self._scorers else [_NOTHING] * len(slots)
        both = zip(states, self._unscored[slots].tolist(), strict=True)
        return [{"anomaly": state | {"unscored": unscored}} for state, unscored in both]

    def _states(self, scorers: Scorers, slots: Ints) -> list[Fields]:
        heads = scorers.streams.heads[slots][["scored", "alarms", "out_of_order", "open", "since"]]
        failed = scorers.streams.runs["raised"][slots].transpose(0, 2, 1).tolist()
        states = []
        for slot, head, own in zip(slots.tolist(), heads.tolist(), failed, strict=True):
            (scored, alarms, out_of_order, is_open, since), names = head, self.setup.features[slot]
            incident = None
            if is_open:
                incident = {"since": since, "blame": self._blame(slot, scorers.blamed(slot))}
            states.append(
                {
                    "scored": scored,
                    "alarms": alarms,
                    "incident": incident,
                    "silent": list(compress(names, own[SILENT])),
                    "stuck": list(compress(names, own[STUCK])),
                    "out_of_order": out_of_order,
                }
            )
        return states

    def _publish(self, found: Events) -> None:
        settings, kinds = self.setup.settings, found.heads["type"]
        chosen = np.flatnonzero((kinds != ROW) | (settings.anomaly_output != "incidents"))
        for i, head in zip(chosen.tolist(), found.heads[chosen].tolist(), strict=True):
            p_value, kind, slot, row, time, alarm, incident, feature, since, _, blamed = head
            event: Fields = {"schema": SCHEMA, "type": TYPES[kind], "stream": self._name(slot)}
            event["row"], event["event_time"] = row, time
            if kind == ROW:
                event |= {"p_value": p_value, "alarm": bool(alarm), "incident": bool(incident)}
            else:
                event["since"] = since
            if kind in REASONS:
                event["reason"] = REASONS[kind]
            if kind >= SENSOR_SILENT:
                event["feature"] = self.setup.features[slot][feature]
            else:
                event["blame"] = self._blame(slot, found.blamed(i)) if blamed else []
            self.events.append(Event(slot, settings.anomaly_topic, orjson.dumps(event)))

    def _blame(self, slot: int, blamed: Records) -> list[Fields]:
        names = self.setup.features[slot]
        return [
            {"feature": names[feature], "share": share, "value": value, "expected": expected}
            for feature, share, value, expected in blamed.tolist()
        ]

    def _pass_over(self, slots: Ints, counts: Ints | Floats, reason: str) -> None:
        if len(slots):
            np.add.at(self._unscored, slots, counts.astype(np.int64))
            self._warn(slots[0], reason)

    def _warn(self, slot: int, problem: str) -> None:
        message = f"anomalies: stream {self._name(slot)!r} {problem}"
        warn_once(self.setup.settings, problem, message)

    def _name(self, slot: int) -> str:
        return stream_name(self.setup.keys[slot])
