"""Hints from the sampled entries: bad quality, shared times, and what is passed over."""

import logging
import math
from collections.abc import Iterator
from typing import Any

from covstream.decode.hints.clashes import Clashes
from covstream.decode.hints.quality import is_bad_quality
from covstream.decode.hints.samples import Sample
from covstream.decode.json.values import ABSENT, Path, field_path, first_leaves, look_up, shown
from covstream.decode.layout import Layout
from covstream.decode.record_rows import OTHER_SERIES
from covstream.decode.remedies import escaped, printable
from covstream.settings import PREFIX

log = logging.getLogger(__name__)

_MOST_VALUES, _MOST_KINDS, _MOST_SHOWN, _LONGEST_LABEL = 64, 8, 20, 200


class EntryHints:
    """Each warning is given once."""

    def __init__(self, layout: Layout, is_sampled: bool) -> None:
        self._layout = layout
        self._read = {*layout.paths, *(field.path for field in layout.labels)}
        self._clashes = Clashes() if is_sampled else None
        self._watch_quality = True
        self._indexed = _indexed(layout)
        self._kinds: set[tuple[str, ...]] = set()

    def check(self, samples: list[Sample]) -> None:
        for sample in samples:
            if values := self._values(sample):
                self._check_counted(sample, values)
            elif sample.matches and not (sample.row or sample.is_rejected):
                self._tell_kind(sample)
            if self._indexed and sample.matches:
                self._check_elements(sample)
        if samples and self._clashes and (field := self._clashes.field()):
            self._clashes, field = None, printable(field)
            series = f" or {PREFIX}SERIES_FIELD" if self._layout.series_field else ""
            log.warning(
                "readings share a series and a time but differ in %s, and only the last counts; "
                "set %s=... for one of them, or %s!=... to leave one out, or add it to %s",
                field,
                f"{PREFIX}WHERE={field}",
                f"{PREFIX}WHERE={field}",
                f"{PREFIX}KEY_FIELD{series}",
            )

    def _values(self, sample: Sample) -> list[tuple[Any, float]]:
        """Some of the values that count, each with its feature."""
        row = sample.row
        if row is None or (self._layout.series_field and row.values[0] == OTHER_SERIES):
            return []
        features: Any = row.names or range(len(row.values))
        if self._layout.series_field:
            features = row.names or row.values[:1]
        pairs = zip(features, row.values[-len(features) :], strict=True)
        return [pair for pair in pairs if not math.isnan(pair[1])][:_MOST_VALUES]

    def _check_counted(self, sample: Sample, values: list[tuple[Any, float]]) -> None:
        if not (self._watch_quality or self._clashes):
            return
        around = (first_leaves(place) for place in reversed(sample.entry.around))
        fields = {name: value for own in (*around, sample.fields) for name, value in own.items()}
        fields = {name: v for name, v in fields.items() if field_path(name) not in self._read}
        for name, value in fields.items() if self._watch_quality else ():
            if is_bad_quality(name, value):
                self._watch_quality, name = False, printable(name)
                mark = printable(str(value).lower() if isinstance(value, bool) else str(value))
                log.warning(
                    "%s is %s beside a value, which counts all the same; to leave such values out, "
                    "set %s, or %s and the good mark",
                    name,
                    mark,
                    f"{PREFIX}WHERE={name}!={mark}",
                    f"{PREFIX}WHERE={name}=",
                )
                break
        if self._clashes:
            is_feature = {name.decode() for name in sample.row.names} if sample.row else set()
            labels = {k: v for k, v in fields.items() if k not in is_feature and _is_label(v)}
            for feature, value in values:
                self._clashes.add((sample.stream, feature, sample.time), value, labels)

    def _tell_kind(self, sample: Sample) -> None:
        kind = tuple(name[:60] for name in list(sample.fields)[:_MOST_SHOWN])
        if kind not in self._kinds and len(self._kinds) < _MOST_KINDS:
            self._kinds.add(kind)
            example = f"one with the fields {list(kind)!r}" if kind else shown(sample.entry.item)
            log.info("messages that hold no value are counted and passed over, such as %s", example)

    def _check_elements(self, sample: Sample) -> None:
        """Warn of an array whose other elements are like the one that a pointer picks."""
        entry = sample.entry
        for above, rest, is_rows in self._indexed:
            start = entry.around[-1] if is_rows and entry.around else entry.item
            if not isinstance(array := look_up(start, above), list):
                continue
            alike = [e for e in array[:_MOST_VALUES] if isinstance(e, dict)]
            if sum(look_up(element, rest) is not ABSENT for element in alike) > 1:
                self._indexed = []
                rows = (*self._layout.rows_path, "*") if self._layout.rows_path else ()
                steps = (*above, "*", *rest) if is_rows else (*rows, *above)
                log.warning(
                    "only one of the %d elements of %s is read, and the others are passed over; to "
                    "read them all, set %sROWS_FIELD=%s%s",
                    len(array),
                    _pointer(above),
                    PREFIX,
                    _pointer(steps),
                    "" if is_rows else ", and name the fields as they are within an element",
                )
                return


def _is_label(value: Any) -> bool:
    return isinstance(value, int) or (isinstance(value, str) and len(value) <= _LONGEST_LABEL)


def _indexed(layout: Layout) -> list[tuple[Path, Path, bool]]:
    """Each array of which one element is picked: its path, the rest, and if that leads to rows."""
    found = [(above, rest, True) for above, _, rest in _cuts(layout.rows_path) if "*" not in above]
    cuts = [cut for path in layout.paths for cut in _cuts(path) if cut[0] and cut[2]]
    if len({(above, index) for above, index, _ in cuts}) == 1:
        found.append((cuts[0][0], cuts[0][2], False))
    return found


def _cuts(path: Path) -> Iterator[tuple[Path, str, Path]]:
    return ((path[:k], step, path[k + 1 :]) for k, step in enumerate(path) if step.isdecimal())


def _pointer(path: Path) -> str:
    return "".join(f"/{escaped(step)}" for step in path) or "the value"
