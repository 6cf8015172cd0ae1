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


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounds:
    """Each true covariance entry is within `lower` and `upper` with probability 1 - `alpha`."""

    alpha: float
    method: str
    guarantee: str
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class _Statistics:
    n: int
    mean: Floats
    covariance: Floats
    correlation: Floats
    bounds: Bounds | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Window(_Statistics):
    """The statistics of the rows with event times from `start` up to `end`, in epoch ms."""

    start: int
    end: int
    full: bool
    late: int
    drift_p_value: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot(_Statistics):
    """One stream's all-time statistics. Arrays are in the order of `features`."""

    stream: str
    features: tuple[str, ...]
    skipped: int
    missing: dict[str, int]
    event_time: int | None
    window: Window | None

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
            window = fields.get("window")
            return cls(
                **_pick(fields, "stream", "skipped", "missing", "event_time"),
                **_statistics(fields, p),
                features=tuple(fields["features"]),
                window=window
                and Window(
                    **_pick(window, "start", "end", "full", "late", "drift_p_value"),
                    **_statistics(window, p),
                ),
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


def _statistics(fields: dict[str, Any], p: int) -> dict[str, Any]:
    bounds = fields["bounds"]
    return {
        "n": fields["n"],
        "mean": _array(fields["mean"], p),
        "covariance": _array(fields["covariance"], p, p),
        "correlation": _array(fields["correlation"], p, p),
        "bounds": bounds
        and Bounds(
            **_pick(bounds, "alpha", "method", "guarantee"),
            lower=_array(bounds["lower"], p, p),
            upper=_array(bounds["upper"], p, p),
        ),
    }


def _array(values: Any, *shape: int) -> Floats:
    return np.full(shape, np.nan) if values is None else np.array(values, float).reshape(shape)
