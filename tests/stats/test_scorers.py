"""The scorer's arithmetic, and what its scores must not depend on."""

import pickle

import numpy as np
import pytest
from scipy.stats import kstest

from covstream import CovstreamError
from covstream.stats import Detector
from covstream.stats.anomaly.matrices import sweep
from covstream.stats.anomaly.scorers import Scorers
from covstream.stats.anomaly.state import MOMENTS
from tests.support.anomalies import autocorrelated, correlated


@pytest.fixture
def rows():
    """With gaps, and with an incident at row 1000."""
    rng = np.random.default_rng(2)
    rows = autocorrelated(rng, 1500)
    rows[rng.random(rows.shape) < 0.02] = np.nan
    rows[950:1100, 1] += 10
    return rows


def scorers(p, slots=1, rate=0.01):
    made = Scorers(p, rate, baseline=None, every_row=True)
    made.resize(slots)
    for slot in range(slots):
        made.clear(slot)
    return made


def p_values(made, rows, slots=0):
    zeros = np.zeros(len(rows), np.int64)
    heads = made.score(zeros + slots, rows, zeros).heads
    return heads["p_value"][heads["type"] == 0]


def test_the_model_is_numpys_covariance_of_each_row_with_the_one_before():
    rows = 1e9 + correlated(np.random.default_rng(0), 30 + 16 + 1)
    p_values(made := scorers(5), rows)
    pairs = np.hstack([rows[29:45], rows[30:46]]) - 1e9
    columns, moments = made._models.columns[0], made._models.joint[0, MOMENTS]
    latest = (np.append(rows[45], rows[46]) - columns["mean"]) / columns["scale"]
    weight = made._models.heads[0]["weight"] - 1
    found = (moments - np.outer(latest, latest)) / weight * np.outer(*[columns["scale"]] * 2)
    np.testing.assert_allclose(columns["mean"] - 1e9, pairs.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(found, np.cov(pairs.T, ddof=0), atol=1e-6)


def test_sweeping_every_pivot_inverts():
    covariance = np.cov(correlated(np.random.default_rng(0), 100, 11).T)
    swept = covariance.copy()
    for k in range(11):
        sweep(swept, 11, k, np.empty(11))
    np.testing.assert_allclose(-swept, np.linalg.inv(covariance), rtol=1e-9)


def test_a_healthy_streams_p_values_are_uniform():
    found = p_values(scorers(5), correlated(np.random.default_rng(0), 20_000))
    assert kstest(found[1000::50], "uniform").pvalue > 0.01


def test_scores_do_not_depend_on_batches(rows):
    one_by_one, at_once = Detector(5), Detector(5).update_many(rows)
    assert at_once.events
    assert repr([one_by_one.update(row) for row in rows]) == repr(list(at_once))


def test_scores_do_not_depend_on_other_streams(rows):
    mixed = np.stack([rows, rows[::-1]], axis=1).reshape(-1, 5)
    found = p_values(scorers(5, slots=2), mixed, np.arange(len(mixed)) % 2)
    np.testing.assert_array_equal(found[::2], p_values(scorers(5), rows))


def test_alarms_do_not_depend_on_units(rows):
    scaled = rows * [1e-150, 1, 1e150, -3, 1] + [0, 1e6, 0, 0, 0]
    alarms = [Detector(5).update_many(own).alarm for own in (rows, scaled)]
    assert (alarms[0] != alarms[1]).mean() < 0.01


@pytest.mark.parametrize("at", [0, 10, 40, 500, 1000])
def test_a_saved_stream_goes_on_alike_even_with_a_column_more(rows, at):
    expected, first, second = p_values(scorers(5), rows), scorers(5), scorers(6, slots=2)
    p_values(first, rows[:at])
    second.load(1, first.save(0, np.array([0, 1, -1, 2, 3, 4])))
    found = p_values(second, np.insert(rows[at:], 2, np.nan, axis=1), slots=1)
    np.testing.assert_array_equal(found, expected[at:])


def test_a_stream_that_loses_a_column_and_changes_its_rate_still_finds_the_fault(rows):
    first, second = scorers(5, rate=0.0005), scorers(3)
    p_values(first, rows[:900])
    second.load(0, first.save(0, np.array([4, 1, 0])))
    assert (p_values(second, rows[900:960, [4, 1, 0]]) <= 0.01)[49:].any()


def test_a_detector_can_be_pickled(rows):
    detector = Detector(5)
    detector.update_many(rows[:1000])
    copy = pickle.loads(pickle.dumps(detector))
    assert list(copy.update_many(rows[1000:])) == list(detector.update_many(rows[1000:]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Detector(0), "p must be"),
        (lambda: Detector(257), "from 1 to 256"),
        (lambda: Detector(2, rate=0), "rate must be"),
        (lambda: Detector(2, rate=float("nan")), "rate must be"),
        (lambda: Detector(2, baseline=0.5), "baseline must be"),
        (lambda: Detector(2).update([1, 2, 3]), "rows of 2 numbers"),
        (lambda: Detector(2).update_many([1, 2]), "rows of 2 numbers"),
        (lambda: Detector(2).update(["a", "b"]), "a row"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(CovstreamError, match=message):
        call()
