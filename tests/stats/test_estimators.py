import copy
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

from covstream import CovstreamError
from covstream.stats import CGL, CancellationWarning, Gram, Welford
from tests.support.exact import exact_covariance, relative_error

STABLE = {"Welford": Welford, "CGL": CGL} | {
    f"CGL-{size}": partial(CGL, block_size=size) for size in (1, 7, 64, 100_000)
}
ALL = STABLE | {"Gram": Gram}
every = pytest.mark.parametrize("make", ALL.values(), ids=ALL)
stable = pytest.mark.parametrize("make", STABLE.values(), ids=STABLE)
pytestmark = pytest.mark.filterwarnings("error")


def sample(n=700, p=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, p)) @ rng.normal(size=(p, p))


@every
@pytest.mark.parametrize("p", [1, 3, 17])
def test_contract(make, p):
    rows = sample(p=p)
    batch, single = make(p).update_many(rows), make(p)
    for row in rows:
        single.update(row)
    merged = make(p).update_many(rows[:5]).merge(make(p).update_many(rows[5:400]))
    restored = pickle.loads(pickle.dumps(merged)).update_many(rows[400:])

    exact = exact_covariance(rows)
    for estimator in batch, single, restored:
        covariance = estimator.covariance
        assert estimator.n == len(rows)
        assert relative_error(covariance, exact) < 1e-14
        assert np.array_equal(covariance, covariance.T)
        assert np.linalg.eigvalsh(covariance)[0] > 0
        np.testing.assert_allclose(estimator.mean, rows.mean(axis=0), atol=1e-14)
        np.testing.assert_allclose(estimator.correlation, np.corrcoef(rows.T), atol=1e-14)


@every
@pytest.mark.parametrize("other", [Gram, Welford, CGL])
def test_any_algorithm_merges_into_any_and_is_left_as_it_was(make, other):
    rows = sample() + 3
    donor = other(3).update_many(rows[300:])
    before = donor.covariance
    merged = make(3).update_many(rows[:300]).merge(donor)
    assert relative_error(merged.covariance, exact_covariance(rows)) < 1e-13
    merged.update_many(rows)
    assert np.array_equal(donor.covariance, before)


@every
def test_merging_with_itself_doubles_the_rows(make):
    rows = sample()
    estimator = make(3).update_many(rows)
    doubled = exact_covariance(np.vstack([rows, rows]))
    assert relative_error(estimator.merge(estimator).covariance, doubled) < 1e-14


@every
def test_what_is_undefined_is_nan(make):
    estimator = make(2).update_many([])
    assert np.isnan(estimator.mean).all()
    estimator.update([1.1, 2.2])
    assert estimator.mean.tolist() == [1.1, 2.2]
    assert np.isnan(estimator.covariance).all()
    assert np.isnan(estimator.correlation).all()


@every
def test_a_row_with_a_missing_value_is_skipped_whole(make):
    estimator = make(2).update_many([[1, 2], [np.nan, 50], [3, 6]]).update([None, 9])
    assert (estimator.n, estimator.skipped) == (2, 2)
    assert estimator.covariance.tolist() == [[2, 4], [4, 8]]


@every
@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 2], [np.inf, 0]], "infinite"),
        ([[1, 2], [np.nan, -2e140]], "beyond 1e"),
        ([[1, 2, 3]], "rows of 2"),
        ([1, 2], "rows of 2"),
        ([[1, 2], [3]], "array of numbers"),
        ([["warm", 2]], "array of numbers"),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(make, rows, cause):
    estimator = make(2).update_many([[1, 2], [3, 6]])
    with pytest.raises(CovstreamError, match=cause):
        estimator.update_many(rows)
    assert (estimator.n, estimator.covariance.tolist()) == (2, [[2, 4], [4, 8]])


def test_wrong_sizes_are_refused():
    for mistake in lambda: Gram(0), lambda: CGL(2, block_size=0), lambda: Welford(2.5):
        with pytest.raises(CovstreamError, match="whole number"):
            mistake()
    with pytest.raises(CovstreamError, match="3 features into 2"):
        CGL(2).merge(CGL(3))


@every
def test_the_layout_of_the_array_does_not_matter(make):
    rows = sample(p=6)
    frozen = rows[::2, ::2].copy()
    frozen.flags.writeable = False
    for view in rows[::2, ::2], np.asfortranarray(frozen), frozen, frozen.tolist():
        assert relative_error(make(3).update_many(view).covariance, np.cov(frozen.T)) < 1e-14


@pytest.mark.parametrize("shift", [0, 1e3, 1e6, 1e9, 1e12, 1e14])
def test_welford_and_cgl_are_accurate_at_any_shift(shift):
    rows = np.random.default_rng(1).normal(size=(5000, 4)) + shift
    exact = exact_covariance(rows)
    for make in STABLE.values():
        assert relative_error(make(4).update_many(rows).covariance, exact) < 1e-14


@pytest.mark.parametrize("make", [Welford, CGL])
def test_error_stays_small_on_a_long_stream(make):
    rows = np.random.default_rng(2).standard_t(3, size=(400_000, 2))
    assert relative_error(make(2).update_many(rows).covariance, exact_covariance(rows)) < 3e-15


@pytest.mark.parametrize("shift", [1e6, 1e9, 1e14])
def test_gram_warns_when_its_digits_are_gone(shift):
    rows = sample() + np.array([0, shift, 0])
    with pytest.warns(CancellationWarning, match="column 1") as caught:
        covariance = Gram(3).update_many(rows).covariance
    assert caught[0].filename == __file__
    assert relative_error(covariance, exact_covariance(rows)) > 1e-6


def test_gram_is_quiet_while_it_is_accurate():
    rows = np.column_stack([sample() + 1e3, np.ones(700), np.zeros(700)])
    covariance = Gram(5).update_many(rows).covariance
    assert relative_error(covariance[:3, :3], exact_covariance(rows[:, :3])) < 1e-8
    assert np.diag(covariance)[3:].tolist() == [0, 0]


@pytest.mark.parametrize("seed", range(40))
def test_any_split_order_and_merge_tree_gives_the_same_summary(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 900), rng.integers(1, 7)
    scale = 10.0 ** rng.integers(-60, 60, size=p)
    rows = (rng.standard_t(4, size=(n, p)) + 10.0 ** rng.integers(0, 14, size=p)) * scale
    cuts = np.sort(rng.integers(0, n + 1, size=rng.integers(0, 40)))
    makers = list(STABLE.values())
    parts = [rng.choice(makers)(p).update_many(c) for c in np.split(rng.permutation(rows), cuts)]
    while len(parts) > 1:
        taken = parts.pop(rng.integers(len(parts)))
        parts[rng.integers(len(parts))].merge(taken)

    assert parts[0].n == n
    assert relative_error(parts[0].covariance, exact_covariance(rows)) < 1e-14
    np.testing.assert_allclose(parts[0].mean, rows.mean(axis=0), rtol=1e-13)


@stable
def test_a_constant_column_in_uneven_parts_has_no_variance(make):
    rows = np.column_stack([np.full(1000, 7.3), sample(1000, 1)])
    merged = make(2)
    for part in np.split(rows, [1, 4, 11, 300, 301, 977]):
        merged.merge(make(2).update_many(part))
    assert merged.mean[0] == 7.3
    assert merged.covariance[0].tolist() == [0, 0]
    assert np.isnan(merged.correlation[0]).all()
    assert merged.correlation[1, 1] == 1


@stable
def test_huge_rows_merge_with_an_empty_summary_either_way_round(make):
    huge = make(1).update_many([[1e139], [1e139]])
    for merged in make(1).merge(huge), copy.deepcopy(huge).merge(make(1)):
        assert (merged.mean.tolist(), merged.covariance.tolist()) == ([1e139], [[0]])


@stable
def test_float32_rows_near_1e9_are_computed_in_float64(make):
    rows = (sample() * 100 + 1e9).astype(np.float32)
    assert relative_error(make(3).update_many(rows).covariance, exact_covariance(rows)) < 1e-14


@every
@pytest.mark.parametrize("factor", [3, -0.1, 1e7 / 3])
def test_proportional_columns_have_a_correlation_within_one(make, factor):
    for seed in range(20):
        column = sample(50, 1, seed)
        correlation = make(2).update_many(np.hstack([column, column * factor])).correlation
        assert np.array_equal(correlation, correlation.T)
        assert 1 - 1e-14 < correlation[0, 1] * np.sign(factor) <= 1


def test_the_library_imports_neither_kafka_nor_scipy():
    script = (
        "import sys; sys.modules.update(confluent_kafka=None, scipy=None)\n"
        "import covstream.exchange, covstream.stats as stats\n"
        "print(stats.mahalanobis({'n': 9, 'mean': [0], 'covariance': [[4]]}, [6]))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "3.0\n", done.stderr
