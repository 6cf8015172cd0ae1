"""The conditions of WHERE, which a row or reading must meet to count."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from covstream.decode.json.values import ABSENT

_IN_ANY_CASE = {"true": "true", "false": "false", "null": "", "none": ""}


def _plain(cell: Any) -> Any:
    """One form for the spellings of a value, so that 7, 7.0 and "7" are alike, but not "007"."""
    if cell is None or cell is ABSENT:
        return ""
    if isinstance(cell, dict | list):
        return None
    text = (cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell)).strip()
    whole, point, fraction = text.partition(".")
    if point and whole.removeprefix("-").isdecimal() and fraction.isdecimal():
        return f"{whole}.{fraction}".rstrip("0").removesuffix(".")
    with suppress(KeyError):
        return _IN_ANY_CASE[text.lower()]
    return text


class Condition:
    """What one field must hold: one of the wanted values, if any are given, and no unwanted one."""

    def __init__(self, field: str) -> None:
        self.field = field
        self.wanted: set[str] = set()
        self.unwanted: set[str] = set()

    def matches(self, cell: Any) -> bool:
        value = _plain(cell)
        return (not self.wanted or value in self.wanted) and value not in self.unwanted


class Where:
    """
    >>> kind, quality = Where(["type=trade", "type=fill", "q!=0"]).conditions
    >>> kind.matches("fill"), kind.matches(None), quality.matches(0.0), quality.matches(None)
    (True, False, False, True)
    """

    def __init__(self, given: Sequence[str]) -> None:
        conditions: dict[str, Condition] = {}
        for text in given:
            left, _, value = text.partition("=")
            field = left.removesuffix("!").strip()
            condition = conditions.setdefault(field, Condition(field))
            (condition.unwanted if left.endswith("!") else condition.wanted).add(_plain(value))
        self.conditions = list(conditions.values())
