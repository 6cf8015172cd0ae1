"""The record in which a site sends a summary of its rows, and not the rows."""

import codecs
from typing import Any, TypedDict

import msgspec
import numpy as np

from covstream.errors import CovstreamError
from covstream.kernels.jit import Floats
from covstream.records.messages import CONTENT_TYPE, SUMMARY
from covstream.stats.estimators import LARGEST_VALUE, Estimator, Gram, centre_gram
from covstream.stats.summary import pack, unpack

MOST_ROWS = 10**12
_LARGEST = LARGEST_VALUE * (1 + 1e-9)  # a mean of the largest values may round up
_ROUNDING = 1e-8  # allowed in a comoment, as a share of sigma_k sigma_l
_RAW_ROUNDING = 1e-13  # allowed in a Gram matrix besides, as a share of its own size


class _Fields(msgspec.Struct):
    n: float
    mean: list[float] | None = None
    mean_residual: list[float] | None = None
    comoment: list[list[float]] | None = None
    sum: list[float] | None = None
    gram: list[list[float]] | None = None


class SummaryRecord(TypedDict):
    """Keyword arguments for a Kafka producer."""

    value: bytes
    headers: list[tuple[str, Any]]


_DECODER = msgspec.json.Decoder(_Fields)


def summary_record(estimator: Estimator) -> SummaryRecord:
    """The value and headers of a record that adds the estimator's rows to a stream.

    Raises CovstreamError for a summary that the worker would refuse.

    >>> from covstream.stats import Gram
    >>> summary_record(Gram(1).update_many([[1], [2]]))["value"]
    b'{"n":2,"sum":[3.0],"gram":[[5.0]]}'
    """
    if isinstance(estimator, Gram):
        value = _encode(estimator.n, sum=estimator._sum, gram=estimator._gram)
    else:
        value = encode_summary(estimator._summary(), estimator.p)
    try:
        parse_summary(value, estimator.p)
    except ValueError as error:
        raise CovstreamError(f"this summary cannot be sent: {error}") from None
    return {"value": value, "headers": [(CONTENT_TYPE, SUMMARY.encode())]}


def encode_summary(summary: Floats, p: int) -> bytes:
    """A packed summary as a record's value, with what rounding takes from the mean beside it."""
    n, anchor, offset, comoment = unpack(summary, p)
    mean = anchor + offset
    taken = mean - anchor
    residual = (anchor - (mean - taken)) + (offset - taken)
    return _encode(n, mean=mean, mean_residual=residual, comoment=comoment)


def _encode(n: int, **arrays: Floats) -> bytes:
    return msgspec.json.encode({"n": n} | {name: array.tolist() for name, array in arrays.items()})


def parse_summary(value: bytes, p: int) -> Floats:
    """A record's packed summary. Raises ValueError with what is wrong."""
    try:
        fields = _DECODER.decode(value.removeprefix(codecs.BOM_UTF8))
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"not a summary: {error}") from None
    if not (1 <= fields.n <= MOST_ROWS and fields.n.is_integer()):
        raise ValueError(f"n must be a whole number from 1 to {MOST_ROWS:.0e}, not {fields.n:g}")
    n = int(fields.n)
    centred = fields.mean is not None or fields.comoment is not None
    if centred == (fields.sum is not None or fields.gram is not None):
        raise ValueError("a summary has either mean and comoment, or sum and gram")

    residual = np.zeros(p)
    if centred:
        mean = _vector(fields.mean, "mean", p, _LARGEST)
        if fields.mean_residual is not None:
            residual = _vector(fields.mean_residual, "mean_residual", p, _LARGEST)
            if (np.abs(residual) > np.spacing(np.abs(mean))).any():
                raise ValueError("mean_residual is more than the rounding error of mean")
        comoment = _matrix(fields.comoment, "comoment", p, n)
        _check_matrix(comoment, "comoment", _ROUNDING * np.diag(comoment))
        if n == 1 and comoment.any():
            raise ValueError("the comoment of one row must be zero")
    else:
        total = _vector(fields.sum, "sum", p, n * _LARGEST)
        mean = total / n
        comoment = _centred(n, total, _matrix(fields.gram, "gram", p, n))
    return pack(n, mean, residual, (comoment + comoment.T) / 2)


def _vector(values: list[float] | None, name: str, p: int, limit: float) -> Floats:
    if values is None or len(values) != p:
        raise ValueError(f"{name} must have {p} numbers, one for each feature")
    vector = np.array(values)
    if (np.abs(vector) > limit).any():
        raise ValueError(f"{name} implies values beyond {LARGEST_VALUE:g}")
    return vector


def _matrix(rows: list[list[float]] | None, name: str, p: int, n: int) -> Floats:
    if rows is None or len(rows) != p or any(len(row) != p for row in rows):
        raise ValueError(f"{name} must be a {p} x {p} matrix")
    return np.array([_vector(row, name, p, n * _LARGEST**2) for row in rows])


def _centred(n: int, total: Floats, gram: Floats) -> Floats:
    """The comoment of a Gram summary, if enough of it is left to be trusted."""
    comoment, lost = centre_gram(n, total, gram)
    raw_slack = _RAW_ROUNDING * np.abs(np.diag(gram))
    if n == 1:
        if (np.abs(comoment) > np.outer(np.sqrt(raw_slack), np.sqrt(raw_slack))).any():
            raise ValueError("the gram of one row must be the outer product of sum")
        return np.zeros_like(comoment)
    # A variance far below zero is no matter of rounding; the next check names it.
    lost &= np.diag(comoment) >= -_ROUNDING * np.diag(gram)
    if lost.any():
        raise ValueError(
            f"cancellation has eaten the variance of feature {np.argmax(lost)} (from 0), whose "
            "mean is over 1e5 standard deviations from zero; send mean and comoment"
        )
    _check_matrix(comoment, "gram less sum sum' / n", _ROUNDING * np.diag(comoment) + raw_slack)
    return comoment


def _check_matrix(matrix: Floats, name: str, slack: Floats) -> None:
    """Refuse all but a symmetric semi-definite matrix, give or take `slack` on each variance."""
    if (np.diag(matrix) < 0).any():
        raise ValueError(f"{name} is not semi-definite: it has a negative variance")
    slack = slack + np.finfo(np.float64).tiny  # squares may have underflowed where products did not
    if (np.abs(matrix - matrix.T) > np.outer(np.sqrt(slack), np.sqrt(slack))).any():
        raise ValueError(f"{name} is not symmetric")
    padded = (matrix + matrix.T) / 2 + np.diag(slack)
    sigma = np.sqrt(np.diag(padded))
    scale = np.outer(sigma, sigma)
    # The first test keeps the division from overflowing.
    if (np.abs(padded) > 2 * scale).any() or np.linalg.eigvalsh(padded / scale)[0] < 0:
        raise ValueError(f"{name} is not semi-definite")
