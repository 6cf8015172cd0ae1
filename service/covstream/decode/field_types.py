"""What a schema says of a value's fields, in the terms of Kafka Connect whatever its format."""

from typing import NamedTuple

from covstream.decode.json import connect
from covstream.decode.json.values import Path
from covstream.decode.times.parser import Times


class Types(NamedTuple):
    """How to read the time, and the fields of a row that have a named type."""

    times: Times
    named: dict[Path, connect.Schema]
    decimals: dict[int, connect.Schema]
    """The schemas of those listed values that are decimals, by their index."""
    numerals: bool = True
    """Whether a string of digits is discovered as a number, as it is where no schema says text."""

    def at(self, path: Path) -> connect.Schema:
        return self.named.get(connect.field_names(path), connect.UNNAMED)
