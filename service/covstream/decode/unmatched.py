"""Tells the log about feature names that match no field, which is most often a misspelling."""

import difflib
import logging
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covstream.decode.json_values import ABSENT, Layout, leaves, look_up

log = logging.getLogger(__name__)
_SAMPLE = 16
_MOST_FIELDS = 512
_MOST_SHOWN = 40


def nearest(name: str, fields: Sequence[str]) -> str | None:
    """The field whose spelling is closest to `name`.

    >>> nearest("TEMPP", ["dewp", "temp"])
    'temp'
    """
    folded = {field.casefold(): field for field in fields}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0)
    return folded[close[0]] if close else None


class UnmatchedFeatures:
    """Watches each feature until it has been either seen or reported."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._open = list(range(len(layout.paths)))

    def check(self, rows: NDArray[np.float64], documents: Iterable[Any]) -> None:
        """Look at a batch's rows and, only if they leave a feature unseen, at a few documents."""
        self._open = [k for k in self._open if np.isnan(rows[:, k]).all()]
        if not self._open:
            return
        firsts = (self._layout.items(document)[0] for document in islice(documents, _SAMPLE))
        objects = [item for item in firsts if isinstance(item, dict) and item]
        if not objects:
            return
        names = (name[:100] for item in objects for name, _ in islice(leaves(item), _MOST_FIELDS))
        fields = list(dict.fromkeys(names))[:_MOST_FIELDS]
        others = [name for name in fields if name not in self._layout.features]
        for k in self._open:
            if all(look_up(item, self._layout.paths[k]) is ABSENT for item in objects):
                feature = self._layout.features[k]
                close = nearest(feature, others)
                log.warning(
                    "feature %r matches no field so far, and no row counts without it; "
                    "the fields seen are %r%s",
                    feature,
                    fields[:_MOST_SHOWN],
                    f"; the nearest is {close!r}" if close else "",
                )
        self._open = []
