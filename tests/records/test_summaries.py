import json

import numpy as np
import pytest

from covstream import CovstreamError
from covstream.exchange import summary_record
from covstream.records.summaries import parse_summary
from covstream.stats import CGL, Gram, Welford
from covstream.stats.summary import merge, unpack
from tests.support.exact import exact_covariance, relative_error

pytestmark = pytest.mark.filterwarnings("error")
GOOD = {"n": 3, "mean": [1, 2], "comoment": [[2, 1], [1, 2]]}


def parse(fields, p=2):
    return unpack(parse_summary(json.dumps(fields).encode(), p), p)


def federated(values, p):
    total = parse_summary(values[0], p)
    for value in values[1:]:
        merge(total, parse_summary(value, p), np.empty(p))
    n, _, _, comoment = unpack(total, p)
    return comoment / (n - 1)


def test_golden_record():
    assert summary_record(Welford(2).update_many([[1e16, 0], [1e16 + 2, 4]])) == {
        "value": b'{"n":2,"mean":[1e16,2.0],"mean_residual":[1.0,0.0],'
        b'"comoment":[[2.0,4.0],[4.0,8.0]]}',
        "headers": [("content-type", b"application/vnd.covstream.summary+json")],
    }


@pytest.mark.parametrize(
    ("make", "shift"), [(Gram, 0), (CGL, 0), (CGL, 1e9), (CGL, 1e14), (Welford, 1e14)]
)
def test_sites_merge_to_the_pooled_rows(make, shift):
    rows = np.random.default_rng(0).normal(size=(2000, 4)) + shift
    sites = np.split(rows, [1, 3, 20, 900])
    values = [summary_record(make(4).update_many(site))["value"] for site in sites]
    assert relative_error(federated(values, 4), exact_covariance(rows)) < 1e-14


@pytest.mark.parametrize("make", [Gram, Welford, CGL])
@pytest.mark.parametrize("seed", range(15))
def test_true_summaries_are_accepted_whatever_their_scale_and_rank(make, seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([1, 4, 9, 300]), rng.choice([2, 5, 40])
    rows = rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + 100
    rows = np.column_stack([rows * 10.0 ** rng.integers(-130, 130, size=p), np.ones(n)])
    value = summary_record(make(p + 1).update_many(rows))["value"]
    assert parse_summary(value, p + 1)[0] == n


def test_a_summary_by_other_software_needs_no_residual_and_may_be_rounded():
    fields = {"n": 3.0, "mean": [1, 2], "comoment": [[1, 1 + 2e-9], [1, 1]], "site": "a"}
    n, anchor, offset, comoment = parse(fields)
    assert (n, anchor.tolist(), offset.tolist()) == (3, [1, 2], [0, 0])
    assert comoment[0, 1] == pytest.approx(1 + 1e-9, abs=1e-15)


def test_the_largest_summaries_merge_without_overflow():
    fields = [{"n": 1e12, "mean": [m], "comoment": [[1e292]]} for m in (1e140, -1e140) * 500]
    covariance = federated([json.dumps(one).encode() for one in fields], 1)
    assert covariance[0, 0] == pytest.approx(2e280)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *[({"n": n}, "n must be") for n in (0, -3, 2.5, 1e12 + 1)],
        *[({"n": n}, "not a summary") for n in (True, "3", None, 10**400)],
        ({"n": 1}, "one row"),
        ({"mean": [1]}, "mean must have 2"),
        ({"mean": None}, "mean must have 2"),
        ({"mean": [1, None]}, "not a summary"),
        ({"mean": [1, float("nan")]}, "not a summary"),
        ({"mean": [1, 2e140]}, "beyond"),
        ({"mean_residual": [0, 0.5]}, "rounding error"),
        ({"comoment": [[2, 1], [1]]}, "2 x 2"),
        ({"comoment": [[1e290, 0], [0, 1]]}, "beyond"),
        ({"comoment": [[2, 1], [0, 2]]}, "not symmetric"),
        ({"comoment": [[1e20, 0], [0, -1e-20]]}, "negative variance"),
        ({"comoment": [[1e20, 1.001], [1.001, 1e-20]]}, "not semi-definite"),
        ({"comoment": [[0, 1e280], [1e280, 0]]}, "not semi-definite"),
        ({"sum": [1, 2]}, "either"),
        ({"mean": None, "comoment": None}, "either"),
    ],
)
def test_a_bad_summary_is_refused_with_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        parse(GOOD | change)


def test_a_matrix_can_be_indefinite_with_every_pair_in_order():
    comoment = (np.eye(3) * 1.6 - 0.6).tolist()
    with pytest.raises(ValueError, match="not semi-definite"):
        parse({"n": 9, "mean": [0, 0, 0], "comoment": comoment}, 3)


@pytest.mark.parametrize(
    ("n", "gram", "cause"),
    [
        (2, [[1, 0], [0, 9]], "negative variance"),
        (2, [[9, 0], [0, 9]], "not semi-definite"),
        (2, [[9, 8], [7, 9]], "not symmetric"),
        (1, [[17, 16], [16, 16]], "one row"),
    ],
)
def test_a_bad_gram_summary_is_refused(n, gram, cause):
    with pytest.raises(ValueError, match=cause):
        parse({"n": n, "sum": [4, 4], "gram": gram})


@pytest.mark.parametrize("shift", [1e6, 1e9, 1e14])
def test_a_gram_summary_without_digits_is_refused_at_both_ends(shift):
    rows = np.random.default_rng(0).normal(size=(500, 2)) + np.array([0, shift])
    with pytest.raises(ValueError, match=r"feature 1 .* send mean and comoment"):
        parse({"n": 500, "sum": rows.sum(axis=0).tolist(), "gram": (rows.T @ rows).tolist()})
    with pytest.raises(CovstreamError, match="cancellation"):
        summary_record(Gram(2).update_many(rows))


def test_an_empty_estimator_has_no_record():
    with pytest.raises(CovstreamError, match="n must be"):
        summary_record(CGL(2))


@pytest.mark.parametrize("value", [b"", b"[]", b"{}", b"\xff", b'{"x":' + b"[" * 100_000], ids=len)
def test_what_is_not_a_summary_is_refused(value):
    with pytest.raises(ValueError, match="not a summary"):
        parse_summary(value, 2)
