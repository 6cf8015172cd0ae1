"""Names the series and the numeric fields that keep arriving, but are not in a list of features."""

import difflib
import logging
import math
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from covstream.decode import remedies
from covstream.decode.discovery import as_number
from covstream.decode.fields import Entry
from covstream.decode.hints.samples import Sample
from covstream.decode.json import connect
from covstream.decode.json.values import field_path, first_leaves
from covstream.decode.layout import Layout
from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.records.messages import stream_name
from covstream.settings import PREFIX

log = logging.getLogger(__name__)

_OFTEN = 3
_MOST_KEPT, _MOST_SHOWN, _MOST_LINES, _LONGEST = 20_000, 40, 50, 100
_FEWEST_READINGS, _MANY_READINGS = 100, 100_000


class Unlisted:
    """To list only some of the input is common, so these lines are no warnings."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._known = {*layout.paths, *(field.path for field in layout.labels)}
        self._counts: Counter[str] = Counter()
        self._told: set[str] = set()
        self._lines = 0

    def add_fields(self, samples: list[Sample]) -> None:
        names = Counter[str]()
        for sample in samples:
            types = sample.entry.types
            for name, value in sample.fields.items() if sample.matches else ():
                if (path := field_path(name)) in self._known or connect.is_time(types.at(path)):
                    continue
                if not math.isnan(as_number(value, types.numerals)):
                    names[name[:_LONGEST]] += 1
        self.add(names, "numeric fields")

    def add(self, names: Mapping[str, int], kind: str, more: str = "") -> list[str]:
        """Count names, and return those that have now come often enough to be told."""
        if len(self._counts) > _MOST_KEPT:
            self._counts.clear()
        self._counts.update({name: n for name, n in names.items() if name not in self._told})
        new = [name for name in names if self._counts[name] >= _OFTEN and name not in self._told]
        if not new or self._lines == _MOST_LINES or len(self._told) > _MOST_KEPT:
            return []
        self._told.update(new)
        self._lines += 1
        log.info(
            "these %s keep arriving, and are passed over as %sFEATURES does not list them: %s; "
            "add them to the list, or unset it to take all%s",
            kind,
            PREFIX,
            _listed(new),
            more,
        )
        return new


class SeriesHints:
    """Also warns where a listed series does not come, as it may be spelt otherwise."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._unlisted = layout, Unlisted(layout)
        self._unseen = np.ones(len(layout.features), bool)
        self._numbers, self._counts = KeyNumbers(), np.empty(0, np.int64)
        self._readings, self._is_told = 0, False

    def check(self, features: Ints, others: Strings | None, samples: list[Sample]) -> None:
        self._unseen[features] = False
        self._readings += len(features) + (len(others) if others else 0)
        new = self._count(others) if others else {}
        if not new and (self._is_told or not self._unseen.any()):
            return
        unseen = [self._layout.features[k] for k in np.flatnonzero(self._unseen).tolist()]
        more = f"; of those listed, {_listed(unseen)} have not come yet" if unseen else ""
        told = self._unlisted.add(new, "series", more)
        if unseen and not self._is_told and (problem := self._problem(unseen, told, samples)):
            self._is_told = True
            log.warning("%s", problem)

    def _count(self, others: Strings) -> dict[str, int]:
        """The series that have only now come often."""
        if len(self._numbers) > _MOST_KEPT:
            self._numbers, self._counts = KeyNumbers(), self._counts[:0]
        numbers = self._numbers.of(others)
        before = np.pad(self._counts, (0, len(self._numbers) - len(self._counts)))
        self._counts = before + np.bincount(numbers, minlength=len(before))
        new = self._numbers.keys[np.flatnonzero((before < _OFTEN) & (self._counts >= _OFTEN))]
        return {stream_name(name)[:_LONGEST]: _OFTEN for name in new.tolist()}

    def _problem(self, unseen: list[str], told: list[str], samples: list[Sample]) -> str | None:
        for sample in samples[:_MOST_SHOWN] if told and self._unseen.all() else ():
            if field := _field_with(sample.entry, unseen):
                return (
                    f"the series that come are {_listed(told)}, and those in {PREFIX}FEATURES are "
                    f"in another field; set {PREFIX}SERIES_FIELD={field}"
                )
        for name in told[:_MOST_SHOWN]:
            if close := next((feature for feature in unseen if _are_alike(name, feature)), None):
                return (
                    f"series {name!r} keeps arriving, and {close!r} has not come, so no row has "
                    f"it; if they are one, write {name!r} in {PREFIX}FEATURES"
                )
        seen = [stream_name(name)[:_LONGEST] for name in self._numbers.keys[:_MOST_SHOWN].tolist()]
        if self._readings >= _FEWEST_READINGS and self._unseen.all():
            return (
                f"none of {self._readings} readings so far is of a series in {PREFIX}FEATURES; "
                f"the series seen are {seen!r}"
            )
        if self._readings >= _MANY_READINGS:
            return f"none of {self._readings} readings so far is of {_listed(unseen)}"
        return None


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(map(repr, names[:_MOST_SHOWN])) + more


def _are_alike(name: str, feature: str) -> bool:
    """Whether one may be a spelling of the other. Names that differ in a number are siblings."""
    a, b = (re.sub(r"[\W_]", "", text.casefold()) for text in (name, feature))
    if re.sub(r"\D", "", a).lstrip("0") != re.sub(r"\D", "", b).lstrip("0"):
        return False
    is_part = min(len(a), len(b)) > 2 and (a in b or b in a)
    return is_part or difflib.SequenceMatcher(None, a, b).ratio() > 0.65


def _field_with(entry: Entry, names: list[str]) -> str | None:
    """A field of the reading, or of what lies around it, that holds one of these names."""
    for level, place in enumerate((entry.item, *entry.around)):
        is_array = isinstance(place, list)
        fields = {f"/{k}": v for k, v in enumerate(place[:_LONGEST])} if is_array else None
        for field, value in (fields or first_leaves(place)).items():
            if isinstance(value, str) and value in names:
                outward = "../" * level + field.removeprefix("/")
                return remedies.printable(outward if level else field)
    return None
