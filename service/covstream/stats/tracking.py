"""Forecasts an entry of the next period's sample covariance, with bounds that track their misses.

The bounds are online conformal prediction by quantile tracking (Gibbs and Candes 2021;
Angelopoulos, Candes and Tibshirani 2023). docs/methods/forecast.md says what they guarantee.
"""

import math

import numpy as np

from covstream.kernels.jit import Records, inner

FEWEST_ROWS = 4
"""A period with fewer is passed over."""
STEP = 0.25
"""After each period, a radius is multiplied by `exp(STEP * (missed - alpha))`."""
LEAST_RADIUS = 1e-3
"""Or a constant column would drive its radius down without end, and then miss for as long."""
EVERYTHING = 1e300
"""No covariance is this large. JSON has no infinity."""
VARIANCE, COVARIANCE, CORRELATION = range(3)

FORECAST = np.dtype(
    [
        ("weight", "<f8"),  # of all the periods so far
        ("covariance", "<f8"),
        ("first", "<f8"),  # the variances of the entry's two features, on the entry's own rows
        ("second", "<f8"),
    ]
)
RADIUS = np.dtype([("radius", "<f8"), ("scored", "<i8")])
"""All zeros is how each starts. An entry has two: for its covariance, and its correlation."""

_DECAY = 2 ** (-1 / 4)  # the forecast's half-life is 4 periods
# A radius this wide bounds nothing, so that even infinite scores cannot miss for ever.
_WIDEST = (30.0, 1e12, 30.0)
_SUREST = math.atanh(1 - 1e-12)  # what lies between that correlation and 1 is rounding


@inner
def correlation(covariance: float, first: float, second: float) -> float:
    """From a covariance and its two variances. NaN if either is 0."""
    scale = math.sqrt(first) * math.sqrt(second)
    return min(1.0, max(-1.0, covariance / scale)) if scale > 0 else np.nan


@inner
def _fisher(r: float) -> float:
    return min(_SUREST, max(-_SUREST, math.atanh(r)))


@inner
def _spread(forecast: np.void) -> float:
    """The standard deviation of a product of the two features, if they were Gaussian."""
    scale = math.sqrt(forecast["first"]) * math.sqrt(forecast["second"])
    return math.hypot(scale, forecast["covariance"])


@inner
def centre(kind: int, forecast: np.void) -> float:
    """What is forecast, or NaN."""
    if kind == CORRELATION:
        return correlation(forecast["covariance"], forecast["first"], forecast["second"])
    return float(forecast["covariance"]) if forecast["weight"] else np.nan


@inner
def _score(kind: int, forecast: np.void, outcome: float) -> float:
    """The least radius that would have held the outcome. It may be infinite."""
    expected = centre(kind, forecast)
    if outcome == expected:
        return 0.0
    if kind == VARIANCE:
        return abs(math.log(outcome / expected))
    if kind == COVARIANCE:
        return abs(outcome - expected) / _spread(forecast)
    return abs(_fisher(outcome) - _fisher(expected))


@inner
def interval(kind: int, forecast: np.void, tracked: np.void, alpha: float) -> tuple[float, float]:
    """The bounds, or NaN until `1 / alpha - 1` periods have been scored."""
    expected, radius = centre(kind, forecast), tracked["radius"]
    if (tracked["scored"] + 1) * alpha < 1 - 1e-9 or math.isnan(expected):
        return np.nan, np.nan
    if kind == CORRELATION:
        low, high = _fisher(expected) - radius, _fisher(expected) + radius
        return (
            math.tanh(low) if low > -_SUREST else -1.0,
            math.tanh(high) if high < _SUREST else 1.0,
        )
    if radius >= _WIDEST[kind]:
        return (0.0 if kind == VARIANCE else -EVERYTHING), EVERYTHING
    if kind == VARIANCE:
        return expected * math.exp(-radius), expected * math.exp(radius)
    return expected - radius * _spread(forecast), expected + radius * _spread(forecast)


@inner
def _judge(
    kind: int, forecast: np.void, tracked: np.void, outcome: float, alpha: float
) -> tuple[bool, bool]:
    """Move the radius. Returns whether there were bounds to judge, and whether they missed."""
    if math.isnan(outcome) or math.isnan(centre(kind, forecast)):
        return False, False
    lower, upper = interval(kind, forecast, tracked, alpha)
    judged, missed = not math.isnan(lower), outcome < lower or outcome > upper
    if judged:
        tracked["radius"] *= math.exp(STEP * (missed - alpha))
    else:
        # The conformal quantile of so few scores is their greatest.
        score = _score(kind, forecast, outcome)
        if score < _WIDEST[kind]:
            tracked["radius"] = max(tracked["radius"], score)
    tracked["radius"] = max(tracked["radius"], LEAST_RADIUS)
    tracked["scored"] += 1
    return judged, missed


TALLY = np.dtype([("judged", "<i8"), ("missed", "<i8")])
"""Like radii, tallies come in twos."""


@inner
def observe(
    kind: int,
    forecast: np.void,
    radii: Records,
    outcome: tuple[float, float, float],
    alpha: float,
    tallies: Records,
) -> None:
    """Judge a VARIANCE or a COVARIANCE entry on a period, and only then learn from that period.

    The outcome is the period's covariance and its two variances.
    """
    covariance, first, second = outcome
    for i in range(1 if kind == VARIANCE else 2):
        value = correlation(covariance, first, second) if i else covariance
        judged, missed = _judge(CORRELATION if i else kind, forecast, radii[i], value, alpha)
        tallies[i]["judged"] += judged
        tallies[i]["missed"] += missed
    forecast["weight"] = weight = _DECAY * forecast["weight"] + 1
    forecast["covariance"] += (covariance - forecast["covariance"]) / weight
    forecast["first"] += (first - forecast["first"]) / weight
    forecast["second"] += (second - forecast["second"]) / weight
