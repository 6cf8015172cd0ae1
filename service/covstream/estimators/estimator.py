"""What the pipeline knows of an estimator."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from covstream.kernels.jit import Flags, Floats, Ints
from covstream.records.pieces import Features, Pieces
from covstream.settings import Settings
from covstream.stats.selection import Selection

Fields = dict[str, Any]
"""Some of the fields of one stream's snapshot."""


class Setup(NamedTuple):
    """What an estimator is made for: streams of p features, with so many blocks for bounds."""

    settings: Settings
    p: int
    blocks: int
    keys: Sequence[bytes] = ()
    """By slot, each stream's key. The pipeline keeps this and `features` up to date."""
    features: Sequence[Features] = ()
    """By slot, the names of each stream's features."""


class Context(NamedTuple):
    """What comes with pieces."""

    digest_at: int | None = None
    """Where the estimator's digest starts in the values of a summary that is long enough to have
    one. A site's summary has none, and nor has one that was made under other settings."""
    settled: Ints | None = None
    """For an estimator that waits: how far event time was settled when each piece came."""
    observed: Flags | None = None
    """With SAMPLE: for each row of the pieces, the features that had a reading. FILL makes the
    others look present, and CHANGE makes a first reading look absent."""


class Event(NamedTuple):
    """A record for a topic of the estimator's own, which gets the stream's key."""

    slot: int
    topic: str
    value: bytes


class Estimator(ABC):
    """Keeps one kind of estimate for many streams, each in a numbered slot.

    The merge step has one for each partition and number of features. The accumulate step has one
    with no slots, which it only asks how rows may travel, whatever their number of features.

    One that needs rows, waits or has a digest starts a stream again if its pieces were cut without
    it. So it can be turned on at any time, and never silently has a gap.
    """

    name: str
    """Of its section in a checkpoint: a word, then any setting that changes what the section means.
    It starts empty for a stream whose checkpoint has no section of this name."""
    depends_on = "a setting"
    """What a log line is to blame when that name has changed."""
    needs_rows = False
    """Whether it needs every row, in order. If so, only a site sends summaries."""
    waits = False
    """Whether it needs pieces in the order in which their records came, whatever their input
    partitions. No piece then spans two of its `spans`."""
    digest_head = 0
    """If it has a `digest`: how many values, at least one, come before the summary in that."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.counts: Counter[str] = Counter()
        """For the metrics. The pipeline takes these and the events, and drops a replay's."""
        self.events: list[Event] = []

    @staticmethod
    @abstractmethod
    def is_on(settings: Settings) -> bool: ...

    def spans(self, event_times: Ints) -> Ints | None:
        """A number for each event time. Only rows with the same number may share a summary."""
        return None

    def digest(self, rows: Pieces, p: int) -> Floats:
        """What it needs of each of these pieces' complete rows, which are to travel as a summary.

        That is `digest_head` values, and then a summary. Each piece's `stream` is its index.
        """
        raise NotImplementedError

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory in use."""

    @property
    @abstractmethod
    def stream_bytes(self) -> int:
        """The memory that a full-grown stream takes."""

    @property
    def snapshot_size(self) -> tuple[int, int]:
        """The most matrices and vectors that `describe` gives. Keyed by name, a vector is two."""
        return 0, 0

    @abstractmethod
    def resize(self, slots: int) -> None:
        """Make room for this many slots. Each is cleared before it is used."""

    @abstractmethod
    def clear(self, slot: int) -> None:
        """Make a slot that of a stream with no rows."""

    @abstractmethod
    def add(self, pieces: Pieces, context: Context) -> None:
        """Take in pieces whose `stream` is a slot, incomplete rows too. Leave them unchanged."""

    def settle(self, settled: Ints) -> Ints:
        """For an estimator that waits: no more rows from before `settled[slot]` are expected.

        Returns the slots that this changes.
        """
        return np.empty(0, np.int64)

    def expect(self, readings: Pieces) -> None:  # noqa: B027
        """With SAMPLE: these readings have arrived, and will make rows later."""

    def retired(self, slots: Ints) -> dict[int, Flags]:
        """For those of these streams that are to lose features: which ones."""
        return {}

    @abstractmethod
    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        """A stream's section, or b"" for it to start empty.

        With a selection, the section is for an estimator of the selected features.
        """

    @abstractmethod
    def load(self, slot: int, saved: bytes) -> None:
        """Give a cleared slot what `save` returned."""

    def begin(self, slot: int, sections: Mapping[str, bytes]) -> None:  # noqa: B027
        """Called in place of `load` for a stream whose checkpoint has only these other sections."""

    @abstractmethod
    def describe(self, slots: Ints) -> list[Fields]:
        """What each of these streams' snapshots is to say."""
