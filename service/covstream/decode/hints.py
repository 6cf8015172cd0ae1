"""Tells the log, once each, of input that suggests a misspelt or a missing setting."""

import difflib
import logging
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from covstream.decode import remedies
from covstream.decode.json_values import ABSENT, field_path, leaves, look_up
from covstream.decode.layout import RECORD_KEY, Layout
from covstream.decode.times import in_1970
from covstream.kernels.jit import Floats
from covstream.records.messages import Decoded, stream_name
from covstream.settings import PREFIX, Settings

log = logging.getLogger(__name__)

Samples = Iterable[tuple[bytes, Any]]
"""Record keys and documents, parsed only as they are asked for."""

_DOCUMENTS = 16
_MOST_FIELDS = 512
_MOST_SHOWN = 40
_ROWS_A_BATCH, _FEWEST_ROWS, _MOST_ROWS = 32, 5, 1000
_FEWEST_READINGS = 100
_NAME_FIELDS = ("n", "name", "metric", "measurement", "sensor", "series", "symbol", "tag", "_field")
_LONG_FORM = f"{PREFIX}VALUE_FIELD and {PREFIX}SAMPLE, and list the series in {PREFIX}FEATURES"


def nearest(name: str, fields: Sequence[str]) -> str | None:
    """The field of this name at another depth, or else the one whose spelling is closest.

    >>> nearest("TEMPP", ["dewp", "temp"]), nearest("temp", ["timestamp", "/fields/temp"])
    ('temp', '/fields/temp')
    """
    folded = {remedies.last_name(field): field for field in reversed(fields)}
    close = difflib.get_close_matches(remedies.last_name(name), folded, n=1, cutoff=0)
    return folded[close[0]] if close else None


class Hints:
    """Looks at each batch, and at a few of its documents only while something is amiss."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._layout = layout
        wide = layout.series_field is None
        self._unseen = list(range(len(layout.paths))) if wide else []
        by_position = any(step.isdecimal() for path in layout.paths for step in path[:-1])
        self._may_be_long = wide and (len(layout.paths) == 1 or by_position)
        self._watch_gaps = wide and not settings.sample and settings.incomplete_rows == "skip"
        self._watch_series = not wide
        self._watch_times = layout.time_field is not None
        self._rows = self._skipped = 0

    def check(self, decoded: Decoded, samples: Samples) -> None:
        self._unseen = [k for k in self._unseen if np.isnan(decoded.rows[:, k]).all()]
        if self._unseen or self._may_be_long:
            if objects := self._objects(samples):
                self._check_names(objects)
            elif len(decoded.rows):
                self._may_be_long = False
        if self._watch_gaps:
            self._check_gaps(decoded.rows[:_ROWS_A_BATCH])
        if self._watch_series:
            self._check_series(decoded, samples)
        if self._watch_times and in_1970(
            np.append(decoded.event_times, decoded.readings.event_times)
        ):
            self._watch_times = False
            log.warning(
                "%s gives a time in 1970, as a small number is read as seconds; if it is not that, "
                "set %sTIME_FORMAT to its unit, such as days or excel, or to a pattern such as %%Y",
                self._layout.time_field,
                PREFIX,
            )

    def _objects(self, samples: Samples) -> list[tuple[bytes, dict[str, Any]]]:
        return [
            (key, item)
            for key, document in islice(samples, _DOCUMENTS)
            for item in self._layout.items(document)[:_DOCUMENTS]
            if isinstance(item, dict) and item
        ]

    def _check_names(self, objects: list[tuple[bytes, dict[str, Any]]]) -> None:
        layout, items = self._layout, [item for _, item in objects]
        unmatched = [
            layout.features[k]
            for k in self._unseen
            if all(look_up(item, layout.paths[k]) is ABSENT for item in items)
        ]
        names = (name[:100] for item in items for name, _ in islice(leaves(item), _MOST_FIELDS))
        fields = list(dict.fromkeys(names))[:_MOST_FIELDS]
        others = [name for name in fields if name not in layout.features]
        flattened = [(key, dict(leaves(item))) for key, item in objects]
        for feature in unmatched:
            close = nearest(feature, others)
            remedy = f"the nearest is {close!r}" if close else None
            if remedies.last_name(close or "") != remedies.last_name(feature):
                found = (remedies.no_features(item, [feature], key) for key, item in flattened)
                remedy = next(filter(None, found), remedy)
            log.warning(
                "feature %r matches no field so far, and no row counts without it; "
                "the fields seen are %r%s",
                feature,
                fields[:_MOST_SHOWN],
                f"; {remedy}" if remedy else "",
            )
        if self._may_be_long and not unmatched:
            self._may_be_long = not self._looks_long(objects) and len(items) < 2
        else:
            self._may_be_long = False
        self._unseen = []

    def _looks_long(self, objects: list[tuple[bytes, dict[str, Any]]]) -> bool:
        """Warn if one stream's objects that hold the first feature also name several series."""
        paths = [field_path(name) for name in self._layout.key_fields]
        streams = [[look_up(item, path) for path in paths] or key for key, item in objects]
        items = [item for (_, item), own in zip(objects, streams, strict=True) if own == streams[0]]
        above, remedy = self._layout.paths[0][:-1], ""
        if above and above[-1].isdecimal():
            array = look_up(objects[0][1], above[:-1])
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
                    _LONG_FORM,
                )
                return True
        return False

    def _check_gaps(self, rows: Floats) -> None:
        gaps = np.isnan(rows)
        if self._rows >= _MOST_ROWS:
            self._rows = self._skipped = 0
        self._rows += len(rows)
        if not gaps.any():
            return
        self._skipped += int(gaps.any(axis=1).sum())
        if self._rows >= _FEWEST_ROWS and 2 * self._skipped > self._rows:
            self._watch_gaps = False
            log.warning(
                "most rows are skipped for a missing feature, such as %r; if features arrive in "
                "separate records, set %sSAMPLE to align them; if rows have gaps, set "
                "%sINCOMPLETE_ROWS=pairwise",
                self._layout.features[int(gaps.sum(axis=0).argmax())],
                PREFIX,
                PREFIX,
            )

    def _check_series(self, decoded: Decoded, samples: Samples) -> None:
        layout, readings = self._layout, decoded.readings
        if len(readings.values):
            self._watch_series = False
            if stream_name(readings.keys[:1].tolist()[0]) == layout.features[readings.features[0]]:
                log.warning(
                    "each series is its own stream, as it is the key, so no row will have two; "
                    "set %sSTREAM to a name, to put them in one",
                    PREFIX,
                )
        elif decoded.other_series:
            self._rows += decoded.other_series
            if self._rows < _FEWEST_READINGS:
                return
            self._watch_series = False
            if layout.series_field == RECORD_KEY:
                seen = [stream_name(key) for key, _ in islice(samples, _DOCUMENTS)]
            else:
                path = field_path(layout.series_field or "")
                found = (look_up(item, path) for _, item in self._objects(samples))
                seen = [str(name)[:100] for name in found if name is not ABSENT]
            log.warning(
                "none of %d readings so far is of a series in %sFEATURES; the series seen are %r",
                self._rows,
                PREFIX,
                list(dict.fromkeys(seen))[:_MOST_SHOWN],
            )
