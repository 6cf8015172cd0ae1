"""A snapshot as typed Python objects. What the JSON has as `null` is NaN in the arrays."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from covstream.client.events import Blame, blame_in
from covstream.client.fields import Fields, check_schema, pick
from covstream.errors import CovstreamError
from covstream.records.wide import whole_fields

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]
WARNINGS = {
    "dependent": "the rows drift or have a long memory",
    "heavy_tails": "a few extreme rows carry the variance",
}
"""Why each warning means that the bounds may be too narrow."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounds:
    """Each covariance entry is within `lower` and `upper` with probability 1 - `alpha`.

    So is each correlation within its bounds, where the method gives those. With `warnings`, the
    stream does not look as the method assumes, and the bounds may be too narrow.
    """

    alpha: float
    method: str
    guarantee: str
    lower: Floats
    upper: Floats
    correlation_lower: Floats | None = None
    correlation_upper: Floats | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Matrices:
    features: tuple[str, ...] = ()
    """The order of every vector and matrix."""
    covariance: Floats
    correlation: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class _Statistics(_Matrices):
    n: int
    mean: Floats
    bounds: Bounds | None
    pairs: NDArray[np.int64] | None = None
    """With INCOMPLETE_ROWS=pairwise, the rows behind each entry."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Window(_Statistics):
    """The statistics of the rows with event times from `start` up to `end`, in epoch ms."""

    start: int
    end: int
    full: bool
    late: int
    drift_p_value: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """How readings became rows: the values carried forward, and the readings that came late."""

    interval_ms: int
    filled: dict[str, int]
    late: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Decayed(_Matrices):
    """The statistics with each row's weight halving every `half_life_ms` of event time."""

    half_life_ms: int
    since: int | None
    effective_n: float
    mean: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The shares of covariances, and of correlations, that a forecast's bounds have held."""

    periods: int
    covered: float | None
    correlation_covered: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast(_Matrices):
    """The sample covariance expected of the period from `start` up to `end`, in epoch ms."""

    start: int
    end: int
    since: int
    late: int
    bounds: Bounds | None
    record: Record | None


@dataclass(frozen=True, kw_only=True)
class Incident:
    """An open incident: the event time of its first alarm, and the features most to blame."""

    since: int | None
    blame: tuple[Blame, ...]


@dataclass(frozen=True, kw_only=True)
class Anomaly:
    """The rows that were scored and that alarmed, and what is wrong with the stream now."""

    scored: int
    alarms: int
    incident: Incident | None
    silent: tuple[str, ...]
    stuck: tuple[str, ...]
    out_of_order: int = 0
    """Rows with an earlier event time than the row before."""
    unscored: int = 0
    """Rows that came as a site's summary, or had too many features."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot(_Statistics):
    """One stream's all-time statistics. Arrays are in the order of `features`."""

    stream: str
    skipped: int
    missing: dict[str, int]
    event_time: int | None
    window: Window | None
    sampling: Sampling | None = None
    decayed: Decayed | None = None
    forecast: Forecast | None = None
    last_seen: dict[str, int | None] | None = None
    """With pairwise entries, the event time of each feature's latest value."""
    anomaly: Anomaly | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the all-time bounds and of the window's, each once."""
        bounds = [part.bounds for part in (self, self.window) if part and part.bounds]
        return tuple(sorted({warning for found in bounds for warning in found.warnings}))

    @classmethod
    def from_json(cls, value: bytes | str, matrices: bytes | None = None) -> Self:
        """Read a record of the output topic, or a line of `covstream compute`.

        A record of more than 256 features needs `matrices`, its parts joined. Fields that this
        version does not know are ignored. Raises ValueError if it is not a snapshot, and
        CovstreamError if it lacks its matrices or is of an incompatible later schema.
        """
        try:
            fields = whole_fields(value, matrices)
            check_schema(fields, "snapshots")
            if "matrices" in fields:
                raise CovstreamError(
                    f"the matrices of this snapshot are in topic {fields['matrices']['topic']}; "
                    "read it with a Subscriber, or pass its joined parts as `matrices`"
                )
            features, sampling = tuple(fields["features"]), fields.get("sampling")
            return cls(
                **pick(fields, "stream", "skipped", "missing", "event_time"),
                **_statistics(fields, features),
                window=_window(fields.get("window"), features),
                sampling=sampling and Sampling(**pick(sampling, "interval_ms", "filled", "late")),
                decayed=_decayed(fields.get("decayed"), features),
                forecast=_forecast(fields.get("forecast"), features),
                last_seen=fields.get("last_seen"),
                anomaly=_anomaly(fields.get("anomaly")),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"not a covstream snapshot: {error!r}") from None

    def frame(self, matrix: Floats | None = None) -> "pd.DataFrame":
        """One of this snapshot's matrices, by default the covariance, labelled by feature."""
        try:
            import pandas as pd
        except ImportError:
            raise CovstreamError("labelled frames need pandas; pip install pandas") from None
        names = list(self.features)
        return pd.DataFrame(self.covariance if matrix is None else matrix, names, names, copy=True)


def _squares(fields: Fields, p: int, *names: str) -> Fields:
    return {name: _array(fields[name], p, p) for name in names}


def _matrices(fields: Fields, features: tuple[str, ...]) -> Fields:
    return {"features": features, **_squares(fields, len(features), "covariance", "correlation")}


def _statistics(fields: Fields, features: tuple[str, ...]) -> Fields:
    p, pairs = len(features), fields.get("pairs")
    return {
        **_matrices(fields, features),
        "n": fields["n"],
        "mean": _array(fields["mean"], p),
        "bounds": _bounds(fields["bounds"], p),
        "pairs": None if pairs is None else np.asarray(pairs, np.int64).reshape(p, p),
    }


def _bounds(fields: Fields | None, p: int) -> Bounds | None:
    if not fields:
        return None
    optional = [name for name in ("correlation_lower", "correlation_upper") if name in fields]
    return Bounds(
        **pick(fields, "alpha", "method", "guarantee"),
        **_squares(fields, p, "lower", "upper", *optional),
        warnings=tuple(fields.get("warnings", ())),
    )


def _window(fields: Fields | None, features: tuple[str, ...]) -> Window | None:
    if not fields:
        return None
    return Window(
        **pick(fields, "start", "end", "full", "late", "drift_p_value"),
        **_statistics(fields, features),
    )


def _decayed(fields: Fields | None, features: tuple[str, ...]) -> Decayed | None:
    if not fields:
        return None
    return Decayed(
        **pick(fields, "half_life_ms", "since", "effective_n"),
        **_matrices(fields, features),
        mean=_array(fields["mean"], len(features)),
    )


def _forecast(fields: Fields | None, features: tuple[str, ...]) -> Forecast | None:
    if not fields:
        return None
    record = fields.get("record")
    return Forecast(
        **pick(fields, "start", "end", "since", "late"),
        **_matrices(fields, features),
        bounds=_bounds(fields["bounds"], len(features)),
        record=record and Record(**pick(record, "periods", "covered", "correlation_covered")),
    )


def _anomaly(fields: Fields | None) -> Anomaly | None:
    if not fields:
        return None
    incident = fields["incident"]
    return Anomaly(
        **pick(fields, "scored", "alarms"),
        incident=incident and Incident(since=incident["since"], blame=blame_in(incident)),
        silent=tuple(fields["silent"]),
        stuck=tuple(fields["stuck"]),
        out_of_order=fields.get("out_of_order", 0),
        unscored=fields.get("unscored", 0),
    )


def _array(values: Any, *shape: int) -> Floats:
    return np.full(shape, np.nan) if values is None else np.asarray(values, float).reshape(shape)
