"""Counts what became of a file's rows, for the closing summary."""

from collections.abc import Sequence

import numpy as np

from covstream.kernels.jit import Floats
from covstream.settings import Settings


class Tally:
    def __init__(self, features: Sequence[str], settings: Settings) -> None:
        self._features, self._settings = features, settings
        self.used = self.skipped = 0
        self.missing = np.zeros(len(features), np.int64)

    def add(self, rows: Floats) -> None:
        gaps = np.isnan(rows)
        skipped = 0
        if gaps.any():
            pairwise = self._settings.incomplete_rows == "pairwise"
            skipped = int((gaps.all(axis=1) if pairwise else gaps.any(axis=1)).sum())
            self.missing += gaps.sum(axis=0)
        self.used += len(rows) - skipped
        self.skipped += skipped

    def summary(self) -> str:
        """The rows used and skipped, and the feature most to blame."""
        line = f"{self.used:,} rows used, {self.skipped:,} skipped"
        if not self.skipped or self._settings.incomplete_rows == "pairwise":
            return line
        worst, rows = int(self.missing.argmax()), self.used + self.skipped
        count = int(self.missing[worst])
        line += (
            f" for a missing value; {self._features[worst]!r} is missing most, "
            f"in {count:,} ({count / rows:.0%})"
        )
        most = 2 * count > rows and len(self._features) > 1
        return f"{line}; leave it out with --features" if most else line

    def hints(self) -> list[str]:
        """The settings to try, if most rows were skipped."""
        settings = self._settings
        if self.skipped <= self.used or len(self._features) == 1:
            return []
        if settings.change and not settings.fill:  # a fill would invent changes of zero
            align = "--features with only the series that share a calendar, or a longer --sample"
        elif not settings.sample:
            align = "--sample (SAMPLE) and --fill (FILL) to join rows that are near in time"
        elif settings.fill:
            align = "a longer --fill (FILL) or --sample (SAMPLE)"
        else:
            align = "--fill (FILL) to carry values forward, or a longer --sample (SAMPLE)"
        pairs = "--incomplete-rows pairwise (INCOMPLETE_ROWS) to use what each row has, or "
        return [f"most rows are skipped; try {pairs * (settings.incomplete_rows == 'skip')}{align}"]
