"""A snapshot as typed Python objects. What the JSON has as `null` is NaN in the arrays."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from covstream.errors import CovstreamError

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]
_SCHEMA = 1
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
class _Statistics:
    n: int
    mean: Floats
    covariance: Floats
    correlation: Floats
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
class Decayed:
    """The statistics with each row's weight halving every `half_life_ms` of event time."""

    half_life_ms: int
    since: int | None
    effective_n: float
    mean: Floats
    covariance: Floats
    correlation: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The shares of covariances, and of correlations, that a forecast's bounds have held."""

    periods: int
    covered: float | None
    correlation_covered: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """The sample covariance expected of the period from `start` up to `end`, in epoch ms."""

    start: int
    end: int
    since: int
    late: int
    covariance: Floats
    correlation: Floats
    bounds: Bounds | None
    record: Record | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot(_Statistics):
    """One stream's all-time statistics. Arrays are in the order of `features`."""

    stream: str
    features: tuple[str, ...]
    skipped: int
    missing: dict[str, int]
    event_time: int | None
    window: Window | None
    sampling: Sampling | None = None
    decayed: Decayed | None = None
    forecast: Forecast | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the all-time bounds and of the window's, each once."""
        bounds = [part.bounds for part in (self, self.window) if part and part.bounds]
        return tuple(sorted({warning for found in bounds for warning in found.warnings}))

    @classmethod
    def from_json(cls, value: bytes | str) -> Self:
        """Read a record of the output topic, or a line of `covstream compute`.

        Fields that this version does not know are ignored. Raises ValueError if it is not a
        snapshot, and CovstreamError if it is one of an incompatible later schema.
        """
        try:
            fields = orjson.loads(value)
            if fields["schema"] > _SCHEMA:
                raise CovstreamError(
                    f"the snapshots have schema {fields['schema']}, and this version reads "
                    f"{_SCHEMA}; upgrade covstream"
                )
            p = len(fields["features"])
            window, sampling = fields.get("window"), fields.get("sampling")
            return cls(
                **_pick(fields, "stream", "skipped", "missing", "event_time"),
                **_statistics(fields, p),
                features=tuple(fields["features"]),
                window=window
                and Window(
                    **_pick(window, "start", "end", "full", "late", "drift_p_value"),
                    **_statistics(window, p),
                ),
                sampling=sampling and Sampling(**_pick(sampling, "interval_ms", "filled", "late")),
                decayed=_decayed(fields.get("decayed"), p),
                forecast=_forecast(fields.get("forecast"), p),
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


def _pick(fields: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: fields[name] for name in names}


def _matrices(fields: dict[str, Any], p: int, *names: str) -> dict[str, Any]:
    return {name: _array(fields[name], p, p) for name in names}


def _statistics(fields: dict[str, Any], p: int) -> dict[str, Any]:
    pairs = fields.get("pairs")
    return {
        "n": fields["n"],
        "mean": _array(fields["mean"], p),
        **_matrices(fields, p, "covariance", "correlation"),
        "bounds": _bounds(fields["bounds"], p),
        "pairs": pairs and np.array(pairs, np.int64).reshape(p, p),
    }


def _bounds(fields: dict[str, Any] | None, p: int) -> Bounds | None:
    if not fields:
        return None
    optional = [name for name in ("correlation_lower", "correlation_upper") if name in fields]
    return Bounds(
        **_pick(fields, "alpha", "method", "guarantee"),
        **_matrices(fields, p, "lower", "upper", *optional),
        warnings=tuple(fields.get("warnings", ())),
    )


def _decayed(fields: dict[str, Any] | None, p: int) -> Decayed | None:
    if not fields:
        return None
    return Decayed(
        **_pick(fields, "half_life_ms", "since", "effective_n"),
        **_matrices(fields, p, "covariance", "correlation"),
        mean=_array(fields["mean"], p),
    )


def _forecast(fields: dict[str, Any] | None, p: int) -> Forecast | None:
    if not fields:
        return None
    record = fields.get("record")
    return Forecast(
        **_pick(fields, "start", "end", "since", "late"),
        **_matrices(fields, p, "covariance", "correlation"),
        bounds=_bounds(fields["bounds"], p),
        record=record and Record(**_pick(record, "periods", "covered", "correlation_covered")),
    )


def _array(values: Any, *shape: int) -> Floats:
    return np.full(shape, np.nan) if values is None else np.array(values, float).reshape(shape)
