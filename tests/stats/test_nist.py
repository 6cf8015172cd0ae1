"""NIST's Statistical Reference Datasets, against exact arithmetic and the certified values."""

import re

import numpy as np
import pytest

from covstream.stats import CGL, Welford
from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import shared_data

# How far parsing to float64 alone moves the standard deviation, relatively.
UNIVARIATE = {
    "NumAcc1": 1e-15,
    "NumAcc2": 1e-14,
    "NumAcc3": 4e-10,
    "NumAcc4": 6e-9,
    "Michelso": 1e-13,
    "Mavro": 1e-12,
}
pytestmark = pytest.mark.parametrize("make", [Welford, CGL])


def read(name):
    header, table = re.split(r"\nData: +[Yy]\b.*\n-*", shared_data(f"nist/{name}.dat").read_text())
    return header, np.loadtxt(table.splitlines(), ndmin=2)


def certified(header, label):
    return float(re.search(rf"{label} +(\S+)", header)[1])


@pytest.mark.parametrize("name", UNIVARIATE)
def test_univariate(make, name):
    header, rows = read(name)
    estimator = make(1).update_many(rows)
    assert estimator.n == certified(header, "Number of Observations:")
    assert relative_error(estimator.covariance, exact_covariance(rows)) < 1e-14
    assert estimator.mean[0] == pytest.approx(certified(header, "Sample Mean.*:"), rel=1e-14, abs=0)
    sigma = estimator.covariance[0, 0] ** 0.5
    assert sigma == pytest.approx(
        certified(header, "Sample Standard Dev.*:"), rel=UNIVARIATE[name], abs=0
    )


def test_longley_covariance_gives_the_certified_regression(make):
    header, rows = read("Longley")
    covariance = make(7).update_many(rows).covariance
    assert relative_error(covariance, exact_covariance(rows)) < 1e-14
    slopes = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    expected = [certified(header, f"\n +B{i}") for i in range(1, 7)]
    np.testing.assert_allclose(slopes, expected, rtol=1e-10)
