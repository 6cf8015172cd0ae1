"""How many streams a memory limit admits."""

import numpy as np
import pytest

from covstream import CovstreamError
from covstream.estimators import pool
from covstream.estimators.catalogue import wanted_shape
from covstream.pipeline.budget import Budget
from covstream.settings import load_settings
from tests.support.steps import Steps


def budget(limit, **options):
    settings = load_settings(memory_limit=limit, **options)
    return Budget.of(settings, wanted_shape(settings), settings.memory_limit)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": "off"},
        {"alpha": 0.02},
        {"window": "30s"},
        {"half_life": "1m", "forecast": "10s"},
        {"sample": "100ms", "window": "30s", "incomplete_rows": "pairwise", "half_life": "1m"},
    ],
    ids=str,
)
def test_a_stream_is_admitted_for_what_it_grows_to(options):
    steps, rng = Steps(12, future_allowance="1d", **options), np.random.default_rng(0)
    keys = [b"%d" % i for i in range(16)]
    for first in range(0, 600, 6):
        times = np.repeat(np.arange(first, first + 6) * 100, len(keys))
        steps.send(keys * 6, rng.normal(size=(len(times), 12)), times, stamped=False)
    allowed = len(keys) * budget("2Gi", features=12, **options).stream_bytes
    assert 0.6 * allowed < steps.partition.nbytes <= allowed


def test_the_lesser_of_the_two_limits_holds_and_is_named():
    wide, narrow = (budget("2Gi", features=p, max_streams=15_000) for p in (256, 16))
    assert 8e6 * wide.streams < wide.state_bytes == 1280 << 20 < 10e6 * wide.streams
    assert f"memory limit of 2,048 MiB holds {wide.streams} streams" in wide.room.reason
    assert (narrow.streams, "MAX_STREAMS=15000" in narrow.room.reason) == (15_000, True)
    assert budget(None, features=256).streams == 200_000


def test_a_limit_that_holds_no_stream_is_refused():
    with pytest.raises(CovstreamError, match="raise the container's, or COVSTREAM_MEMORY_LIMIT"):
        budget("128Mi", features=256, incomplete_rows="pairwise")


@pytest.mark.parametrize("options", [{"features": 2000}, {"features": "*", "max_features": 2000}])
def test_where_only_the_bounds_do_not_fit_the_message_says_what_to_set(options):
    options = options | {"incomplete_rows": "pairwise"}
    with pytest.raises(CovstreamError, match=r"2000 features.*COVSTREAM_BOUNDS=off needs \d+ MiB"):
        budget("2Gi", **options)
    assert budget("2Gi", bounds="off", **options).streams


@pytest.mark.parametrize(
    ("text", "size"), [("2Gi", 2**31), ("1.5 GB", 15 * 10**8), ("512MiB", 2**29), ("1000", 1000)]
)
def test_a_size_is_written_as_kubernetes_writes_it(text, size):
    assert load_settings(memory_limit=text).memory_limit == size


@pytest.mark.parametrize("text", ["2 gigs", "512m", "-1", "0"])
def test_any_other_size_is_refused(text):
    with pytest.raises(CovstreamError, match="COVSTREAM_MEMORY_LIMIT"):
        load_settings(memory_limit=text)


def test_a_pool_that_grows_gives_up_its_memory_as_it_is_copied(monkeypatch):
    monkeypatch.setattr(pool, "_MOVED_BYTES", 100)
    own, content = pool.Pool(4), np.random.default_rng(0).normal(size=(10, 4))
    own.reserve(10, 0)
    ids, old = own.put(content), own.rows
    own.reserve(15, 0)
    assert (own.rows[ids] == content).all()
    assert (len(old), len(own.rows), own.free[0]) == (0, 26, 15)
