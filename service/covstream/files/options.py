"""What the user says about a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from covstream.settings import Settings


@dataclass(frozen=True)
class FileOptions:
    """The file flags that are no settings; docs/reference/files.md describes each."""

    key_column: str | None = None
    time_column: str | None = None
    series_column: str | None = None
    value_column: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    """0 says that there is no header."""
    data_line: int | None = None
    last_line: int | None = None
    sheet: str | None = None

    @property
    def first_line(self) -> int:
        """The lines above this are not looked at."""
        return self.header_line or (self.header_line == 0 and self.data_line) or 1


class Request(NamedTuple):
    """What a reader goes by to find a file's layout."""

    options: FileOptions
    features: Sequence[str]
    """The features that were named, if they are columns."""
    settings: Settings
    names: Sequence[str]
    """Every column that was named."""
