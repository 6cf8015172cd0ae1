"""A snapshot's correlations pair by pair: one entry, the strongest, and those that changed."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covstream.client.snapshot import Bounds, Decayed, Floats, Forecast, Snapshot, Window

Estimate = Snapshot | Window | Decayed | Forecast
_FEWEST_ROWS = 10  # Fewer give correlations near 1 or -1 by chance, which would head every list.


def scopes(snapshot: Snapshot) -> dict[str, Estimate]:
    """The estimates that the snapshot has."""
    parts = {"window": snapshot.window, "decayed": snapshot.decayed, "forecast": snapshot.forecast}
    return {"all": snapshot} | {scope: part for scope, part in parts.items() if part}


def recent_scope(snapshot: Snapshot) -> str | None:
    """The window is preferred to the half-life, as it has bounds."""
    return "window" if snapshot.window else "decayed" if snapshot.decayed else None


def bounds_of(estimate: Estimate) -> Bounds | None:
    return None if isinstance(estimate, Decayed) else estimate.bounds


def rows_of(estimate: Estimate) -> float | None:
    if isinstance(estimate, Forecast):
        return None
    return estimate.effective_n if isinstance(estimate, Decayed) else estimate.n


def correlations(estimate: Estimate) -> list[Floats]:
    """The correlations, then their lower and upper bounds if they have any."""
    bounds = bounds_of(estimate)
    if bounds is None or bounds.correlation_lower is None or bounds.correlation_upper is None:
        return [estimate.correlation]
    return [estimate.correlation, bounds.correlation_lower, bounds.correlation_upper]


@dataclass(frozen=True, slots=True)
class Entry:
    """A correlation with what it rests on. NaN is undefined."""

    covariance: float
    rows: float | None
    value: float
    lower: float = math.nan
    upper: float = math.nan


def entry(estimate: Estimate, i: int, j: int) -> Entry:
    pairs = estimate.pairs if isinstance(estimate, Snapshot | Window) else None
    rows = rows_of(estimate) if pairs is None else int(pairs[i, j])
    figures = (float(matrix[i, j]) for matrix in correlations(estimate))
    return Entry(float(estimate.covariance[i, j]), rows, *figures)


@dataclass(frozen=True, slots=True)
class Strongest:
    a: str
    b: str
    value: float


@dataclass(frozen=True, slots=True)
class Change:
    a: str
    b: str
    long_run: Entry
    recent: Entry
    apart: bool
    """Whether the bounds of the two do not overlap. The chart's Prometheus rule asks the same."""

    @property
    def size(self) -> float:
        return abs(self.recent.value - self.long_run.value)


class Highlights(NamedTuple):
    strongest: Strongest | None = None
    changes: tuple[Change, ...] = ()
    """The largest first."""


UNREVIEWED = Highlights()


def highlights(snapshot: Snapshot, silent: Collection[str], most_changes: int) -> Highlights:
    """Pairs with a `silent` feature are left out, since their figures are stale."""
    names = snapshot.features
    live = np.array([name not in silent for name in names], bool)
    eligible = ~np.tri(len(names), dtype=bool) & live & live[:, None]

    def greatest(sizes: Floats, count: int) -> list[tuple[int, int]]:
        places = np.flatnonzero(eligible & ~np.isnan(sizes))
        negated = -sizes.ravel()[places]
        first = np.argpartition(negated, count)[:count] if len(places) > count else slice(None)
        ordered = places[first][np.argsort(negated[first], kind="stable")]
        return [divmod(place, len(names)) for place in ordered.tolist()]

    strongest, changes = None, []
    for i, j in greatest(np.abs(snapshot.correlation), 1):
        strongest = Strongest(names[i], names[j], float(snapshot.correlation[i, j]))
    if scope := recent_scope(snapshot):
        recent = scopes(snapshot)[scope]
        rows = recent.pairs if isinstance(recent, Window) else None
        enough = np.asarray(rows_of(recent) if rows is None else rows) >= _FEWEST_ROWS
        moves = np.where(enough, np.abs(recent.correlation - snapshot.correlation), np.nan)
        for i, j in greatest(moves, most_changes):
            old, new = entry(snapshot, i, j), entry(recent, i, j)
            apart = new.lower > old.upper or new.upper < old.lower
            changes.append(Change(names[i], names[j], old, new, apart))
    return Highlights(strongest, tuple(changes))
