"""Finds the field that tells different things apart, where they are being read as one series."""

from collections.abc import Hashable
from typing import Any

_MOST_PLACES, _MOST_AT_A_PLACE = 4096, 16
_FEWEST_CLASHES = 3

_Reading = tuple[float, dict[str, Any]]


class Clashes:
    """Remembers the latest readings by their place: a stream, a series and a time."""

    def __init__(self) -> None:
        self._places: dict[Hashable, list[_Reading]] = {}
        self._clashes: dict[Hashable, list[_Reading]] = {}

    def add(self, place: tuple[Hashable, ...], value: float, fields: dict[str, Any]) -> None:
        """`fields` are the reading's other fields, by name."""
        if len(self._places) >= _MOST_PLACES and place not in self._places:
            self._places = {}
            self._clashes = dict(list(self._clashes.items())[-_MOST_AT_A_PLACE:])
        readings = self._places.setdefault(place, [])
        if len(readings) < _MOST_AT_A_PLACE:
            readings.append((value, fields))
            if value != readings[0][0]:
                # One for each time, or two wide messages would pass for a pattern.
                self._clashes[place[-1]] = readings

    def field(self) -> str | None:
        """A field that differs in nearly every clash, and takes the same few values in them.

        Trades often share a time too, but their IDs never recur, and their sides often agree.
        """
        clashes = list(self._clashes.values())
        if len(clashes) < _FEWEST_CLASHES:
            return None
        names = dict.fromkeys(name for _, fields in clashes[-1] for name in fields)
        found = [name for name in names if _tells_apart(name, clashes)]
        return min(found, key=lambda name: _is_number(clashes[-1][0][1].get(name)), default=None)


def _tells_apart(name: str, clashes: list[list[_Reading]]) -> bool:
    cells = [[fields.get(name) for _, fields in readings] for readings in clashes]
    if any(isinstance(cell, dict | list) for own in cells for cell in own):
        return False
    distinct = [values for own in cells if len(values := set(own)) > 1]
    # Among many trades of one instant, some field is bound to differ; a label differs in most.
    all_differ = sum(2 * len(set(own)) > len(own) for own in cells)
    recur = _FEWEST_CLASHES * len(set().union(*distinct)) <= sum(map(len, distinct))
    return recur and min(len(distinct), all_differ) >= 0.9 * len(clashes)


def _is_number(cell: Any) -> bool:
    return str(cell).replace(".", "").lstrip("-").isdecimal()
