"""How the values of settings are written: durations, sizes, lists and the like.

A text in a type's annotation is what `--help` calls a value of that type.
"""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import time
from typing import Annotated, Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_settings import NoDecode

MAX_FEATURES = 2048
_UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000}
_LONGEST_MS = 36_500 * _UNIT_MS["d"]
_UNIT_BYTES = {"": 1, "M": 10**6, "G": 10**9, "T": 10**12, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}


def split(value: object) -> object:
    """A comma-separated text as a tuple, with `\\,` for a comma within an item."""
    if not isinstance(value, str):
        return value
    return tuple(item.strip().replace("\\,", ",") for item in re.split(r"(?<!\\),", value))


def joined(items: Iterable[str]) -> str:
    """The text that `split` makes these items from."""
    return ",".join(item.replace(",", "\\,") for item in items)


def is_pattern(name: object) -> bool:
    """Whether a name in FEATURES stands for whatever features there are."""
    return isinstance(name, str) and re.fullmatch(r"(/.*)?/\*|\*", name) is not None


def _features(value: object) -> object:
    if isinstance(value, int | str) and str(value).strip().isdecimal():
        _check_feature_count(int(value))
        return tuple(f"x{i}" for i in range(int(value)))
    return split(value)


def _feature_list(names: tuple[str, ...]) -> tuple[str, ...]:
    if names:
        _check_feature_count(len(names))
    if pattern := next(filter(is_pattern, names), None):
        raise ValueError(f"takes {pattern} alone, not in a list")
    return _distinct(names)


def _check_feature_count(count: int) -> None:
    if not 1 <= count <= MAX_FEATURES:
        raise ValueError(f"takes 1 to {MAX_FEATURES} features, not {count}")


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if "" in names:
        raise ValueError("has an empty name")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names {repeated[0]!r} twice")
    return names


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,230}", name):
        raise ValueError("takes 1 to 230 letters, digits, dots, underscores and hyphens")
    return name


def milliseconds(text: str, least_ms: int = 100) -> int:
    """The length of a duration such as `90s`. Raises ValueError."""
    match = re.fullmatch(r"(\d+) ?(ms|s|m|h|d)", text.strip())
    if not match:
        raise ValueError("takes a duration such as 90s, 15m, 1h or 7d")
    length = int(match[1]) * _UNIT_MS[match[2]]
    if not least_ms <= length <= _LONGEST_MS:
        raise ValueError(f"must be between {duration_text(least_ms)} and 36500d")
    return length


def duration_text(length: int) -> str:
    """
    >>> duration_text(90_000), duration_text(7_200_000)
    ('90s', '2h')
    """
    unit = next(unit for unit in reversed(_UNIT_MS) if length % _UNIT_MS[unit] == 0)
    return f"{length // _UNIT_MS[unit]}{unit}"


def _duration(least_ms: int) -> BeforeValidator:
    return BeforeValidator(lambda v: milliseconds(v, least_ms) if isinstance(v, str) else v)


def _size(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?(?:([MGT]i?)B?)?", value.strip())
    if not match:
        raise ValueError("takes a size such as 2Gi, 1500Mi or 4G")
    return int(float(match[1]) * _UNIT_BYTES[match[2] or ""])


def _conditions(conditions: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.match(r"\s*[^=\s][^=]*=", condition) for condition in conditions):
        raise ValueError("takes field=value, or several with commas, such as type=trade")
    if any(condition.partition("=")[0].endswith(("<", ">")) for condition in conditions):
        raise ValueError("takes = and !=, but no other comparison")
    return conditions


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("takes an IANA zone such as Europe/London or UTC") from None
    return name


def _time_of_day(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", value.strip())
    if not match:
        raise ValueError("takes a time of day from 00:00 to 23:59")
    return time(int(match[1]), int(match[2]))


def _upper(value: object) -> object:
    return value.upper() if isinstance(value, str) else value


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


_Day = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(_Day)
"""In the order of `date.weekday()`."""

Duration = Annotated[int, _duration(1000), "DURATION"]
"""Milliseconds, written as `90s`, `15m`, `1h` or `7d`."""
Interval = Annotated[int, _duration(100), "DURATION"]
"""A duration that may be as short as `100ms`."""
Size = Annotated[int, BeforeValidator(_size), Field(ge=1), "SIZE"]
Topic = Annotated[str, AfterValidator(_topic), "NAME"]
Topics = Annotated[
    tuple[Topic, ...], NoDecode, BeforeValidator(split), AfterValidator(_distinct), "NAMES"
]
Features = Annotated[
    tuple[str, ...], NoDecode, BeforeValidator(_features), AfterValidator(_feature_list), "NAMES"
]
FieldName = Annotated[str, "FIELD"]
Conditions = Annotated[
    tuple[str, ...], NoDecode, BeforeValidator(split), AfterValidator(_conditions), "FIELD=VALUE"
]
Marks = Annotated[tuple[str, ...], NoDecode, BeforeValidator(split), "[NAME=]TEXT"]
Zone = Annotated[str, AfterValidator(_zone), "ZONE"]
TimeOfDay = Annotated[time, BeforeValidator(_time_of_day), "HH:MM"]
Weekday = Annotated[_Day, BeforeValidator(_lower), "DAY"]
LogLevel = Annotated[Literal["DEBUG", "INFO", "WARNING", "ERROR"], BeforeValidator(_upper)]
