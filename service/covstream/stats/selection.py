"""A change of a stream's features: some are kept, in any order, and new ones may be added."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Floats, Ints
from covstream.stats.summary import summary_size

ADDED = -1


class Selection:
    """New feature i is old feature `features[i]` of p, or is ADDED and has no past."""

    def __init__(self, p: int, features: Sequence[int]) -> None:
        self.p = p
        self.features: Ints = np.array(features, np.int64)
        self.adds = ADDED in features

    @classmethod
    def between(cls, old: Sequence[str], new: Sequence[str]) -> Self:
        """
        >>> Selection.between("abc", "cda").features.tolist()
        [2, -1, 0]
        """
        numbers = {name: k for k, name in enumerate(old)}
        return cls(len(old), [numbers.get(name, ADDED) for name in new])

    @cached_property
    def numbers(self) -> Ints:
        """The new number of each old feature, or -1 if it is dropped."""
        numbers, (kept,) = np.full(self.p, -1), np.nonzero(self.features != ADDED)
        numbers[self.features[kept]] = kept
        return numbers

    @cached_property
    def entries(self) -> Ints:
        """Where each entry of the new packed triangle lies in the old one, or ADDED."""
        low, high = np.sort(self._pairs(), axis=0)
        return np.where(low == ADDED, ADDED, low * self.p - low * (low - 1) // 2 + high - low)

    @cached_property
    def swapped(self) -> NDArray[np.bool_]:
        """Which of those entries now have their two features the other way round."""
        first, second = self._pairs()
        return np.asarray(first > second)

    def of_features(self, values: NDArray[Any], fill: Any) -> NDArray[Any]:
        """Of an array whose last axis has a value for each feature. Added ones get `fill`."""
        chosen = values.take(self.features, axis=-1)
        chosen[..., self.features == ADDED] = fill
        return chosen

    def of_entries(self, values: NDArray[Any], axis: int) -> NDArray[Any]:
        """Of an array that has a packed triangle along this axis. Added entries get zeros."""
        chosen = values.take(self.entries, axis)
        np.moveaxis(chosen, axis, 0)[self.entries == ADDED] = np.zeros((), values.dtype)
        return chosen

    def of_summaries(self, values: Floats) -> Floats:
        """Of an array whose last axis ends with a summary. An added feature's anchor is NaN."""
        start = values.shape[-1] - summary_size(self.p) + 1
        head, anchor, offset, comoment = np.split(values, start + self.p * np.arange(3), axis=-1)
        means = self.of_features(anchor, np.nan), self.of_features(offset, 0.0)
        return np.concatenate([head, *means, self.of_entries(comoment, -1)], axis=-1)

    def _pairs(self) -> Ints:
        return self.features[np.array(np.triu_indices(len(self.features)))]
