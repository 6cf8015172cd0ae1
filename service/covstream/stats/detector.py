"""The worker's anomaly scorer, for one stream in Python."""

from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covstream.errors import CovstreamError
from covstream.kernels.jit import Floats
from covstream.stats.anomaly.events import REASONS, ROW, SENSOR_SILENT, TYPES, Events
from covstream.stats.anomaly.scorers import LEAST_RATE, MOST_FEATURES, Scorers
from covstream.stats.estimators import as_floats

_WHOLE = int | np.integer


class Blame(NamedTuple):
    """A column's share of the blame, its value, and what the other columns led one to expect."""

    feature: int
    share: float
    value: float
    expected: float


class Event(NamedTuple):
    """An incident that opens or closes, or a sensor that fails or recovers.

    `row` and `since` are numbers of rows, counted from the detector's first.
    """

    type: str
    row: int
    since: int
    blame: tuple[Blame, ...]
    reason: str | None
    feature: int | None


class Score(NamedTuple):
    """What a detector made of one row. `p_value` is NaN while the model is too young."""

    p_value: float
    alarm: bool
    incident: bool
    blame: tuple[Blame, ...]
    events: tuple[Event, ...]


class Scores(Sequence[Score]):
    """A Score for each row. Its fields are also here for all the rows at once."""

    def __init__(self, found: Events) -> None:
        self._found, heads = found, found.heads
        (self._rows,) = np.nonzero(heads["type"] == ROW)
        self.p_value: Floats = heads["p_value"][self._rows]
        self.alarm: NDArray[np.bool_] = heads["alarm"][self._rows] != 0
        self.incident: NDArray[np.bool_] = heads["incident"][self._rows] != 0

    @property
    def blame(self) -> list[tuple[Blame, ...]]:
        return [self._blame(at) for at in self._rows.tolist()]

    @property
    def events(self) -> list[Event]:
        return [self._event(at) for at in np.flatnonzero(self._found.heads["type"] != ROW).tolist()]

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Score: ...
    @overload
    def __getitem__(self, index: slice) -> list[Score]: ...
    def __getitem__(self, index: int | slice) -> Score | list[Score]:
        chosen = range(len(self))[index]
        return self._score(chosen) if isinstance(chosen, int) else list(map(self._score, chosen))

    def __repr__(self) -> str:
        return f"<Scores of {len(self)} rows, with {self.alarm.sum()} alarms>"

    def _score(self, i: int) -> Score:
        at = self._rows[i]  # a row's other events follow its own
        end = self._rows[i + 1] if i + 1 < len(self) else len(self._found.heads)
        flags = bool(self.alarm[i]), bool(self.incident[i])
        events = tuple(map(self._event, range(at + 1, end)))
        return Score(float(self.p_value[i]), *flags, self._blame(at), events)

    def _blame(self, at: int) -> tuple[Blame, ...]:
        return tuple(map(Blame._make, self._found.blamed(at).tolist()))

    def _event(self, at: int) -> Event:
        kind, row, since, feature = self._found.heads[at][
            ["type", "row", "since_row", "feature"]
        ].item()
        feature = feature if kind >= SENSOR_SILENT else None
        return Event(TYPES[kind], row, since, self._blame(at), REASONS.get(kind), feature)


class Detector:
    """Says how abnormal each row of `p` numbers is, and which columns are to blame.

    It needs no training. About `rate` of a healthy stream's rows are alarms, and a fault that lasts
    becomes an incident. With a `baseline`, the model stops learning after that many rows. NaN is a
    gap. The scores are the worker's, however the rows are batched.

    >>> rng = np.random.default_rng(0)
    >>> rows = rng.normal(size=(1000, 1)) + 0.1 * rng.normal(size=(1000, 3))
    >>> detector = Detector(3)
    >>> len(detector.update_many(rows))
    1000
    >>> score = detector.update([1.0, 1.0, -1.0])
    >>> score.alarm, score.blame[0].feature, round(score.blame[0].expected, 1)
    (True, 2, 1.0)
    """

    def __init__(self, p: int, rate: float = 0.01, baseline: int | None = None) -> None:
        if not (isinstance(p, _WHOLE) and 1 <= p <= MOST_FEATURES):
            raise CovstreamError(f"p must be a whole number from 1 to {MOST_FEATURES}, not {p!r}")
        if not (isinstance(rate, float | np.floating) and LEAST_RATE <= rate < 1):
            raise CovstreamError(f"rate must be at least {LEAST_RATE} and below 1, not {rate!r}")
        if baseline is not None and not (isinstance(baseline, _WHOLE) and baseline >= 1):
            raise CovstreamError(f"baseline must be a whole number from 1 up, not {baseline!r}")
        self.p, self.rate, self.baseline = int(p), rate, baseline
        self._scorers = Scorers(self.p, rate, baseline, every_row=True)
        self._scorers.resize(1)
        self._scorers.clear(0)

    def update(self, row: ArrayLike) -> Score:
        """Score one row, and then learn from it."""
        return self.update_many(as_floats(row, "a row")[np.newaxis])[0]

    def update_many(self, rows: ArrayLike) -> Scores:
        """Do that for each row of an n x p array. If it raises CovstreamError, none was taken."""
        given = as_floats(rows, "rows")
        if given.shape == (0,):
            given = given.reshape(0, self.p)
        if given.ndim != 2 or given.shape[1] != self.p:
            raise CovstreamError(
                f"expected rows of {self.p} numbers, not an array of shape {given.shape}"
            )
        zeros = np.zeros(len(given), np.int64)
        return Scores(self._scorers.score(zeros, given, zeros))

    def __repr__(self) -> str:
        return f"Detector({self.p}, rate={self.rate}, baseline={self.baseline})"
