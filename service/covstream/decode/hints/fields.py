"""Hints about rows: a feature that matches no field, and fields that are in truth readings."""

import logging
from collections import Counter

import numpy as np

from covstream.decode import remedies
from covstream.decode.hints.samples import Sample
from covstream.decode.json.values import ABSENT, look_up
from covstream.decode.layout import Layout
from covstream.kernels.jit import Floats
from covstream.settings import PREFIX

log = logging.getLogger(__name__)

_MOST_SAMPLES, _MOST_FIELDS, _MOST_SHOWN = 64, 512, 40
_MOST_WARNINGS, _ROUNDS = 20, 3
_NAME_FIELDS = ("n", "name", "metric", "measurement", "sensor", "series", "symbol", "tag", "_field")


class FieldHints:
    """Speaks at the first objects that come, or never."""

    def __init__(self, layout: Layout, is_sampled: bool) -> None:
        self._layout, self._objects = layout, list[Sample]()
        # Features that are sampled may come in separate records, so all must have had their turn.
        self._rounds = _ROUNDS if is_sampled else 1
        self._unseen = list(range(len(layout.paths)))
        by_position = any(step.isdecimal() for path in layout.paths for step in path[:-1])
        self._may_be_long = len(layout.paths) == 1 or by_position or layout.discovers

    def check(self, rows: Floats, samples: list[Sample]) -> None:
        if self._unseen:
            is_seen = ~np.isnan(rows[:, self._unseen]).all(axis=0)
            self._unseen = np.delete(self._unseen, is_seen).tolist()
        if not (self._unseen or self._may_be_long):
            return
        new = [sample for sample in samples if sample.fields and (sample.row or sample.is_rejected)]
        self._objects = objects = (self._objects + new)[:_MOST_SAMPLES]
        rounds = min(Counter(tuple(sample.fields) for sample in objects).values(), default=0)
        if rounds < self._rounds and len(objects) < _MOST_SAMPLES:
            return
        is_told = self._has_unmatched(objects) or (self._may_be_long and self._looks_long(objects))
        self._may_be_long &= not is_told and len(objects) < 2
        self._unseen, self._objects = [], objects if self._may_be_long else []

    def _has_unmatched(self, objects: list[Sample]) -> bool:
        layout = self._layout
        unmatched = [
            layout.features[k]
            for k in self._unseen
            if all(look_up(sample.entry.item, layout.paths[k]) is ABSENT for sample in objects)
        ]
        fields = list(dict.fromkeys(name[:100] for s in objects for name in s.fields))[
            :_MOST_FIELDS
        ]
        others = [name for name in fields if name not in layout.features]
        for feature in unmatched[:_MOST_WARNINGS]:
            close = remedies.nearest(feature, others)
            remedy = f"the nearest is {close!r}" if close else None
            if remedies.last_name(close or "") != remedies.last_name(feature):
                found = (remedies.no_features(s.fields, [feature], s.record_key) for s in objects)
                remedy = next(filter(None, found), remedy)
            log.warning(
                "feature %r matches no field so far, and no row counts without it; "
                "the fields seen are %r%s",
                feature,
                fields[:_MOST_SHOWN],
                f"; {remedy}" if remedy else "",
            )
        return bool(unmatched)

    def _looks_long(self, objects: list[Sample]) -> bool:
        """Warn if one stream's objects that hold the first feature also name several series."""
        layout, first = self._layout, objects[0]
        items = [sample.entry.item for sample in objects if sample.stream == first.stream]
        above, remedy = layout.paths[0][:-1] if layout.paths else (), ""
        if layout.discovers and not any("value" in sample.fields for sample in objects):
            return False
        if above and above[-1].isdecimal():
            array = look_up(first.entry.item, above[:-1])
            items = array if isinstance(array, list) else []
            remedy = f"{PREFIX}ROWS_FIELD=/{'/'.join(map(remedies.escaped, above[:-1]))}, "
        for field in _NAME_FIELDS:
            found = (look_up(item, (field,)) for item in items[:_MOST_FIELDS])
            names = sorted({name[:100] for name in found if isinstance(name, str)})
            if len(names) > 1:
                log.warning(
                    "the input looks like readings of several series, %r, which are now told apart "
                    "by position or not at all; to go by name, set %s%sSERIES_FIELD=%s, %s",
                    names[:_MOST_SHOWN],
                    remedy,
                    PREFIX,
                    field,
                    f"{PREFIX}VALUE_FIELD and {PREFIX}SAMPLE",
                )
                return True
        return False
