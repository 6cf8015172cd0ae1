"""What holds for every estimator in the catalogue, with complete rows and with pairwise entries."""

import numpy as np
import orjson
import pytest

from covstream.estimators.catalogue import ESTIMATORS
from covstream.estimators.estimator import Context, Setup
from covstream.pipeline.cutting import Cutter, Runs
from covstream.records.pieces import SUMMARY
from covstream.settings import load_settings
from covstream.stats.summary import summary_size
from tests.support.weighted import assert_same

P, COUNT = 3, 1500
ALL_ON = {"window": "30s", "half_life": "20s", "forecast": "2s", "alpha": 0.2, "anomaly_rate": 0.01}
SETTINGS = [load_settings(features=P, incomplete_rows=r, **ALL_ON) for r in ("skip", "pairwise")]
ROWS = np.random.default_rng(0).normal(size=(COUNT, P)) @ np.triu(np.ones((P, P))) + 1e6
TIMES = np.arange(COUNT) * 30
CASES = [(kind, settings) for settings in SETTINGS for kind in ESTIMATORS if kind.is_on(settings)]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0].__name__}-{case[1].incomplete_rows}")
def make(request):
    def made():
        kind, settings = request.param
        estimator = kind(Setup(settings, P, 32, [b"k"] * 2, [settings.features] * 2))
        estimator.resize(2)
        for slot in 0, 1:
            estimator.clear(slot)
        return estimator

    return made


def feed(estimator, slot, rows, times, blocks=0):
    ones = np.ones(len(rows), np.int64)
    runs = Runs(rows, 0 * ones, ones, times, 0 * ones)
    pieces = Cutter([estimator], blocks).cut(runs, np.zeros(1, np.int64))
    pieces.headers["stream"], values = slot, pieces.values.copy()
    estimator.add(pieces, Context(2 + summary_size(P), pieces.headers["latest"].copy()))
    np.testing.assert_array_equal(pieces.values, values)
    return pieces


def described(estimator, slot):
    return orjson.loads(orjson.dumps(estimator.describe(np.array([slot]))[0]))


def covariances(fields):
    for name, value in fields.items() if isinstance(fields, dict) else ():
        yield from [np.array(value)] if name == "covariance" else covariances(value)


def test_the_settings_here_turn_every_estimator_on():
    assert {kind for kind, _ in CASES} == set(ESTIMATORS)


def test_a_batch_gives_what_its_rows_give_one_by_one_and_matrices_are_sound(make):
    estimator = make()
    pieces = feed(estimator, 0, ROWS, TIMES, blocks=32)
    assert (SUMMARY in pieces.headers["kind"]) != estimator.needs_rows
    for some in np.array_split(np.arange(COUNT), 300):
        feed(estimator, 1, ROWS[some], TIMES[some])
    batch, stream = described(estimator, 0), described(estimator, 1)
    for fields in batch, stream:
        fields.pop("bounds", None)  # blocks end where summaries do
    assert_same(batch, stream)
    for matrix in covariances(batch):
        assert (matrix == matrix.T).all()
        assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("saved_at", [1, 50, 900])
def test_a_stream_goes_on_from_its_checkpoint_as_if_nothing_had_happened(make, saved_at):
    original, restored, rows = make(), make(), ROWS.copy()
    rows[20::9, 1] = np.nan
    feed(original, 0, rows[:saved_at], TIMES[:saved_at])
    restored.load(1, original.save(0))
    feed(original, 0, rows[saved_at:], TIMES[saved_at:])
    feed(restored, 1, rows[saved_at:], TIMES[saved_at:])
    assert described(restored, 1) == described(original, 0) != described(original, 1)
    assert original.nbytes <= 2 * original.stream_bytes


def test_a_cleared_slot_is_like_a_new_one(make):
    estimator = make()
    feed(estimator, 0, -ROWS, TIMES + 10**6)
    estimator.clear(0)
    assert described(estimator, 0) == described(estimator, 1)
    for slot in 0, 1:
        feed(estimator, slot, ROWS, TIMES)
    assert described(estimator, 0) == described(estimator, 1)
