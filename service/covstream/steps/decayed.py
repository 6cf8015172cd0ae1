"""HALF_LIFE: each stream's mean and covariance, with weights that halve as event time passes."""

from typing import Any

import numpy as np

from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints, inplace
from covstream.records.json_matrices import symmetric_json
from covstream.state.groups import EARLIEST, Groups, add_parcel
from covstream.state.parcels import Parcels
from covstream.state.selection import Selection
from covstream.state.tables import NEVER
from covstream.stats.weighted import PRODUCTS, SQUARES, WEIGHT
from covstream.steps.grouped import GroupedPart, writable

_FADED = 1e-300  # a comoment that has decayed to this is about to lose its digits


@inplace
def _add(groups: Groups, parcels: Parcels, summaries: Floats, since: Ints) -> None:
    used = 0
    for header in parcels.headers:
        slot, parcel = header["stream"], parcels.values[used : used + header["size"]]
        add_parcel(groups, parcel, summaries[slot])
        since[slot] = min(since[slot], int(parcel[EARLIEST]))
        used += header["size"]


class Decayed(GroupedPart):
    """Its section of a checkpoint is `since` (i64), and then each group's weighted summary."""

    def __init__(self, p: int, pairwise: bool, half_life: int) -> None:
        super().__init__(f"decayed {half_life}", Groups.of(p, pairwise, half_life))
        self._summaries, self._since = self._groups.empty(0), np.zeros(0, np.int64)

    @property
    def nbytes(self) -> int:
        return self._summaries.nbytes + self._since.nbytes

    def stream_bytes(self, grace: int) -> int:
        return row_bytes(self._summaries, self._since)

    def resize(self, slots: int) -> None:
        self._summaries = lengthened(self._summaries, slots)
        self._since = lengthened(self._since, slots)

    def clear(self, slot: int) -> None:
        self._summaries[slot], self._since[slot] = 0.0, -NEVER

    def add(self, parcels: Parcels, settled: Ints) -> None:
        parcels = parcels._replace(values=writable(parcels.values))
        _add(self._groups, parcels, self._summaries, self._since)

    def save(self, slot: int, kept: Selection | None = None) -> bytes:
        summaries = self._summaries[slot]
        if kept:
            summaries = kept.of_groups(summaries, self._pairwise)
        return bytes(self._since[slot].tobytes() + summaries.tobytes())

    def load(self, slot: int, saved: bytes) -> None:
        self._since[slot] = np.frombuffer(saved, "<i8", 1)[0]
        self._summaries[slot] = np.frombuffer(saved[8:], "<f8").reshape(self._summaries.shape[1:])

    def describe(self, slots: Ints) -> list[dict[str, Any]]:
        summaries = self._summaries[slots]
        with np.errstate(all="ignore"):
            covariance, correlation = self._matrices(summaries)
            rows = np.nan_to_num(summaries[:, -1, WEIGHT] ** 2 / summaries[:, -1, SQUARES])
        columns = zip(
            self._since[slots].tolist(),
            rows.tolist(),
            self._means(summaries).tolist(),
            np.isfinite(covariance).sum(axis=1).tolist(),
            symmetric_json(covariance),
            symmetric_json(correlation),
            strict=True,
        )
        return [
            {
                "decayed": {
                    "half_life_ms": self._groups.half_life,
                    "since": None if since == -NEVER else since,
                    "effective_n": effective_n,
                    "mean": mean if effective_n else None,
                    "covariance": covariances if defined else None,
                    "correlation": correlations if defined else None,
                }
            }
            for since, effective_n, mean, defined, covariances, correlations in columns
        ]

    def _means(self, summaries: Floats) -> Floats:
        features = self._groups.features
        width, moments = features.shape[1], summaries[..., WEIGHT + 1 :]
        means = moments[..., :width] + moments[..., width : 2 * width]
        means[summaries[..., WEIGHT] == 0] = np.nan
        if len(features) == 1:
            return means[:, 0]
        return means[:, np.flatnonzero(features[:-1, 0] == features[:-1, 1]), 0]

    def _matrices(self, summaries: Floats) -> tuple[Floats, Floats]:
        places = self._groups.places
        group = places["group"]
        comoment, first, second = (
            summaries[:, group, places[name]] for name in ("covariance", "first", "second")
        )
        freedom = (summaries[..., PRODUCTS] / summaries[..., WEIGHT])[:, group]
        correlation = np.clip(comoment / (np.sqrt(first) * np.sqrt(second)), -1, 1)
        correlation[:, places["covariance"] == places["first"]] = 1
        correlation[np.minimum(first, second) < _FADED] = np.nan
        return comoment / freedom, correlation
