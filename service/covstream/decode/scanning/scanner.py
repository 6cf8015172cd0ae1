"""What each format's scanner does."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from covstream.decode.field_types import Types
from covstream.decode.json.values import Path
from covstream.decode.scanning.found import Found
from covstream.kernels.jit import Floats, Ints
from covstream.kernels.scanning import Text
from covstream.kernels.strings import Strings


class Members(NamedTuple):
    """The fields that may be features. Row i has the cells from `spans[i, 0]` to `spans[i, 1]`."""

    spans: Floats
    cells: Ints
    """Each one's number among the spellings."""
    values: Floats
    """NaN for what is no number."""
    spellings: Strings


class Scanner(Protocol):
    """Reads the values that start alike. Building one raises ValueError if it could not."""

    width: int
    """How many columns it fills."""
    types: Types

    def scan(self, text: Text, ends: Ints, sizes: Ints, found: Found) -> int:
        """Read the values of these sizes that end there. Returns the count of rows, or FULL."""

    def labels(self, joined: bytes, which: Sequence[int]) -> list[Any]:
        """Parse these labels' spans, joined by NULs."""

    def times(self, text: Text, starts: Ints, ends: Ints) -> Ints:
        """Read the time label's spans."""

    def members(self, text: Text, found: Found, count: int) -> Members:
        """What the last scan found, where features are discovered."""

    def path(self, spelling: bytes) -> Path:
        """Where in a row a member is. Raises ValueError if it is for the careful reader."""
