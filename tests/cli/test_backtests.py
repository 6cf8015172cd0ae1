"""The forecast's coverage and width, counted here from what `compute --every` prints."""

import pytest

from tests.support import backtests
from tests.support.weighted import width_against_hindsight

pytestmark = pytest.mark.slow


def check(record, covariances, correlations):
    assert 0.94 <= covariances.covered <= 0.965
    assert 0.94 <= correlations.covered <= 0.965
    assert width_against_hindsight(correlations) <= 1.2
    assert record["periods"] == covariances.judged.any(axis=1).sum() > 300
    assert record["covered"] == pytest.approx(covariances.covered)
    assert record["correlation_covered"] == pytest.approx(correlations.covered)


def test_weather_by_day():
    airports = backtests.weather()
    assert len(airports) == 3
    for airport in airports:
        check(*airport)


def test_the_returns_of_every_euro_rate_by_28_days():
    (rates,) = backtests.euro_rates()
    check(*rates)


@pytest.mark.parametrize("kind", backtests.SIMULATED)
def test_series_on_which_normal_theory_fails(kind, tmp_path):
    (series,) = backtests.simulated(kind, tmp_path)
    check(*series)
