"""Watermarks: how far each input partition has been read. They travel in the deltas."""

from typing import NamedTuple, Self

import msgspec
import numpy as np

from covstream.kernels.jit import Ints
from covstream.records.pieces import NEVER

TICK = 250
"""Records whose timestamps lie in one tick of this many ms count as having come together."""


class Watermark(msgspec.Struct, frozen=True, array_like=True):
    """A partition has been read up to the tick that starts at `tick`, and was read to its end as
    of the time `end`. Both are epoch ms, and 0 says nothing."""

    tick: int = 0
    end: int = 0


Watermarks = dict[str, list[Watermark]]
"""By input topic, a watermark for every partition that it has."""


class Arrival(msgspec.Struct, frozen=True):
    """A commit's records reached their partitions after `came_after` and by `came_by`.

    Only its last delta for each delta partition has the watermarks, which are true from then on.
    """

    came_after: int
    came_by: int
    watermarks: Watermarks = msgspec.field(default_factory=dict, name="marks")


ALL_READ = Arrival(0, 0, {"": [Watermark(tick=TICK)]})
"""For input with no broker, whose records all have timestamp 0: it is read, and no time passes."""


def advanced(known: Watermarks, news: Watermarks) -> Watermarks:
    """The further watermark of each partition. The news decide which partitions there are."""
    watermarks = {}
    for topic, told in news.items():
        earlier = known.get(topic, []) + [Watermark()] * len(told)
        pairs = zip(told, earlier, strict=False)
        watermarks[topic] = [Watermark(max(a.tick, b.tick), max(a.end, b.end)) for a, b in pairs]
    return watermarks


class LowWatermark(NamedTuple):
    """How far all of the input has been read. A partition is past a record if it has been read to
    a later tick, or to its end at a time after the record came."""

    ends: Ints
    """When each partition was last read to its end, in ascending order."""
    ticks: Ints
    """Entry i is the least tick of the first i of those partitions; entry 0 has no limit."""
    time: int
    """Whatever came before this has been read."""

    @classmethod
    def of(cls, watermarks: Watermarks) -> Self:
        """With no watermarks, nothing has been passed."""
        pairs = sorted((each.end, each.tick) for own in watermarks.values() for each in own)
        ends, ticks = np.array(pairs or [(0, 0)], np.int64).T.copy()
        least = np.minimum.accumulate(np.append(-NEVER, ticks))
        return cls(ends, least, int(np.maximum(ends, ticks).min()))

    def tick_for(self, came_by: int) -> int:
        """Every partition is past a record that came by then, if it is of an earlier tick."""
        return int(self.ticks[np.searchsorted(self.ends, came_by, side="right")])
