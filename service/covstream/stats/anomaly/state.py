"""The arrays that hold the scorers of many streams of one width.

A feature that has had no value is all zeros in every table, and adds only zeros to every sum. So a
stream's scores do not depend on when it is given that column.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Floats, Records

FIRST_VALUES = 30
"""How many of a feature's values give it a centre and a scale, before it joins the model."""

WAITING, CONSTANT, VARYING = range(3)
"""A feature's status in a model."""
JUMP, SHIFT, SPIKE, DRIFT, NOISE, MOVED = range(6)
"""The ways in which a row can be abnormal."""
SILENT, STUCK = range(2)
"""The ways in which a sensor can fail."""
MOMENTS, PRECISION = range(2)
"""Matrices over the previous row and the row: sums of products, and the inverse covariance."""
MARGINAL, INNOVATION, SMOOTHED_MOMENTS, SMOOTHED_PRECISION = range(4)
"""Matrices over one row: its inverse covariance, its covariance given the previous row, and the
sums of products and the inverse covariance of the smoothed innovations."""


def record(floats: str = "", integers: str = "") -> np.dtype[np.void]:
    """A type with these fields, which has the same bytes on every machine."""
    fields = [(name, "<f8") for name in floats.split()]
    return np.dtype(fields + [(name, "<i8") for name in integers.split()])


MODEL = record(
    # Sums over the rows, by weight; then, as of the last factorisation, the effective number of
    # rows, and the ranks of the innovation's and one row's covariance.
    floats="weight squares smoothed_weight n rank marginal_rank",
    integers="ready stale unfactorised",
)
COLUMN = record(floats="mean scale total")
"""`total` sums the weighted deviations from `mean` since the last factorisation."""
FEATURE = record(floats="smoothed drift noise move earlier_move", integers="status collected")
"""The moves are the last two by which it left a constant value."""
USUAL = record(floats="count mean excess_variance")
"""The running mean and variance of a statistic that would ideally have 0 and 1."""

STREAM = record(
    floats="threshold",
    integers="rows scored alarms out_of_order latest wild next_score scores "
    "age hits quiet ranked open since since_row",
)
"""`wild` counts the latest rows that were far from the model. `threshold`, and the fields from
`age` on, belong to the episode, whose age is 0 if there is none."""
SENSOR = record(floats="previous last")
"""A feature's value in the previous row, and its last reading."""
BLAME = record(floats="share value expected")
RUN = record(floats="habit", integers="length ended raised since since_row")
"""A sensor's present run of missing or of repeated values, and how long such runs get."""


class Models(NamedTuple):
    """Slot s has model 2s, which learns, and model 2s + 1, a copy from the episode's first alarm.

    The matrices are in units of the columns' scales.
    """

    heads: Records
    columns: Records
    features: Records
    usual_scores: Records
    usual_features: Records
    first_values: Floats
    joint: Floats
    single: Floats

    @classmethod
    def of(cls, slots: int, p: int) -> "Models":
        count = 2 * slots
        return cls(
            heads=np.zeros(count, MODEL),
            columns=np.zeros((count, 2 * p), COLUMN),
            features=np.zeros((count, p), FEATURE),
            usual_scores=np.zeros((count, 3), USUAL),  # JUMP, SHIFT and SPIKE
            usual_features=np.zeros((count, p, 2), USUAL),  # drift and noise
            first_values=np.zeros((count, p, FIRST_VALUES)),
            joint=np.zeros((count, 2, 2 * p, 2 * p)),
            single=np.zeros((count, 4, p, p)),
        )


class Streams(NamedTuple):
    """What a slot has besides its models. `scores` is a ring, with minus infinity for no score."""

    heads: Records
    sensors: Records
    runs: Records
    blame: Records
    scores: NDArray[np.float32]

    @classmethod
    def of(cls, slots: int, p: int, window: int) -> "Streams":
        return cls(
            heads=np.zeros(slots, STREAM),
            sensors=np.zeros((slots, p), SENSOR),
            runs=np.zeros((slots, p, 2), RUN),
            blame=np.zeros((slots, p), BLAME),  # summed over the episode
            scores=np.zeros((slots, window), np.float32),
        )


VERDICT = record(floats="score evidence jump shift spike distance dimensions", integers="kind gaps")
"""`score` is what is ranked, and `evidence` is the same with less credit for a shift. `distance` is
the squared distance of both rows together, in so many `dimensions`."""


class Work(NamedTuple):
    """Scratch space, which holds what one model last made of a row."""

    verdict: Records
    deviations: Floats
    """Of the previous row and the row, in scales, with each gap at its conditional mean."""
    missing: NDArray[np.bool_]
    swept: Floats
    """The precision, swept on the gaps if there are any."""
    residuals: Floats
    """Each feature against all the others and the previous row, in standard deviations."""
    pulls: Floats
    """The precision times the deviations."""
    shifts: Floats
    """The smoothed innovation times its precision."""
    vector: Floats
    blame: Records

    @classmethod
    def of(cls, p: int) -> "Work":
        return cls(
            verdict=np.zeros(1, VERDICT),
            deviations=np.zeros(2 * p),
            missing=np.zeros(2 * p, np.bool_),
            swept=np.zeros((2 * p, 2 * p)),
            residuals=np.zeros(p),
            pulls=np.zeros(2 * p),
            shifts=np.zeros(p),
            vector=np.zeros(2 * p),
            blame=np.zeros(p, BLAME),
        )
