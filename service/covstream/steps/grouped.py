"""What the decayed estimate and the forecast share: how rows and site summaries travel to them."""

import numpy as np

from covstream.kernels.jit import Floats, Ints
from covstream.records.messages import SiteSummary
from covstream.state.groups import Groups, narrow_parcel, pack_rows, pack_summaries
from covstream.state.parcels import PARCEL, Parcels, Rows
from covstream.state.selection import Selection
from covstream.steps.part import MOST_VALUES, Part


class GroupedPart(Part):
    """A part that keeps weighted summaries of groups of features."""

    def __init__(self, name: str, groups: Groups, period: int = 0) -> None:
        self._pairwise = len(groups.features) > 1
        self.name = name + " pairwise" * self._pairwise
        self._groups, self._period = groups, period

    def reduce(self, rows: Rows) -> Parcels:
        return pack_rows(self._groups, rows, MOST_VALUES, self._period)

    def reduce_summaries(self, streams: Ints, summaries: list[SiteSummary]) -> Parcels:
        headers = np.zeros(len(streams), PARCEL)
        headers["stream"] = streams
        headers["timestamp"] = [summary.timestamp for summary in summaries]
        headers["latest"] = [summary.event_time for summary in summaries]
        packed = np.array([summary.packed for summary in summaries])
        return pack_summaries(self._groups, headers, packed)

    def narrow(self, parcel: Floats, kept: Selection) -> Floats:
        return narrow_parcel(parcel, kept)


def writable(values: Floats) -> Floats:
    """Numba would compile a kernel a second time for the read-only values of a record."""
    return np.require(values, requirements=("ALIGNED", "WRITEABLE"))
