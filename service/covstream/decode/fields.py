"""The fields that settings name, and the entries of a value in which they are looked up."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from covstream.decode.field_types import Types
from covstream.decode.json.values import ABSENT, Path, field_path, look_up

RECORD_KEY, TOPIC, HEADER = "@key", "@topic", "@header:"
MEMBER_NAME = "@name"
_OUTWARD = "../"


class Field(NamedTuple):
    """A path, which is first tried `outward` levels around a row; or else a part of the record."""

    name: str
    path: Path
    outward: int = 0

    @property
    def of_record(self) -> bool:
        return self.name in (RECORD_KEY, TOPIC) or self.name.startswith(HEADER)


@lru_cache(maxsize=4096)
def field_named(name: str) -> Field:
    """
    >>> field_named("../3")
    Field(name='../3', path=('3',), outward=1)
    """
    rest, outward = name, 0
    while rest.startswith(_OUTWARD):
        rest, outward = rest.removeprefix(_OUTWARD), outward + 1
    return Field(name, field_path(f"/{rest}" if outward else name), outward)


def fields_in(setting: str | None) -> list[Field]:
    """The fields of a setting that may list several."""
    if setting and "," in setting:
        return [field_named(name.strip()) for name in setting.split(",")]
    return [field_named(setting)] if setting else []


class Entry(NamedTuple):
    """What should be one row or reading, and what lies around it, from the inside out."""

    item: Any
    around: tuple[Any, ...]
    record: Mapping[str, Any]
    """The values of names such as @key."""
    types: Types
    in_order: bool = False
    """Whether the item is an array of the features' values, which has no fields."""

    def find(self, name: str) -> Any:
        """A field of the item, or else the nearest one around it; or ABSENT."""
        if name in self.record:
            return self.record[name]
        field, found = field_named(name), ABSENT
        for place in (self.item, *self.around)[field.outward or self.in_order :]:
            if (value := look_up(place, field.path)) is None:
                found = None
            elif value is not ABSENT:
                return value
        return found

    def parts(self, setting: str) -> list[tuple[str, Any]]:
        """The fields that a setting lists, with their values. One name may have a comma in it."""
        whole = self.find(setting)
        if "," not in setting or (whole is not ABSENT and whole is not None):
            return [(setting, whole)]
        return [(field.name, self.find(field.name)) for field in fields_in(setting)]
