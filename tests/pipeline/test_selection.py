"""A stream that keeps only some features goes on like one that never had the others."""

import numpy as np
import pytest

from covstream.records.checkpoint import PROGRESS_KEY, chunk_key, encode_checkpoint
from tests.support.readings import START, Reading, Topic
from tests.support.steps import Steps

KEPT = [7, 2, 11, 3]
OPTIONS = [
    {"window": "30s"},
    {"window": "30s", "alpha": 0.01, "incomplete_rows": "pairwise"},
    {"half_life": "10s", "forecast": "2s", "alpha": 0.2},
    {"half_life": "10s", "forecast": "2s", "alpha": 0.2, "incomplete_rows": "pairwise"},
]


def carry_over(source, target, kept):
    """Give `target`, which has had the same deltas for fewer features, the source's streams."""
    target.merger.checkpoint(target.now + 10**6, 1 << 40)
    target.commit()
    target.checkpoints = {PROGRESS_KEY: target.checkpoints[PROGRESS_KEY]}
    source.partition.streams.change_features(0, kept)
    for key, saved in source.partition.checkpoints():
        saved = saved._replace(features=target.settings.features)
        for i, chunk in enumerate(encode_checkpoint(saved)):
            target.checkpoints[chunk_key(key, i)] = chunk
    target.restart()


def assert_alike(found, expected, path=""):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        # A record counts the entries of every feature that there was.
        for name in expected.keys() - {"record"}:
            assert_alike(found[name], expected[name], f"{path}/{name}")
    elif expected is None or isinstance(expected, str) or path.endswith(("features", "warnings")):
        assert found == expected, path
    else:
        numbers = (np.array(own, float) for own in (found, expected))
        np.testing.assert_allclose(*numbers, rtol=1e-9, atol=1e-12, err_msg=path)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("before", [1, 40, 400])
@pytest.mark.parametrize("kept", [KEPT, list(range(12))[::-1]], ids=["fewer", "reversed"])
def test_rows(options, before, kept):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(before + 300, 12)) @ rng.normal(size=(12, 12)) + np.arange(12) * 1e3
    rows[::9, 2] = np.nan
    options = options | {"future_allowance": "1d"}
    whole, narrow, moved = Steps(12, **options), *(Steps(len(kept), **options) for _ in "12")

    def send(steps, columns, first, end):
        for at in range(first, end, 5):
            part = slice(at, min(at + 5, end))
            steps.send(
                b"k", rows[part][:, columns], 100 * np.arange(len(rows))[part], stamped=False
            )

    send(whole, slice(None), 0, before)
    for steps in narrow, moved:
        send(steps, kept, 0, before)
    carry_over(whole, moved, tuple(f"x{k}" for k in kept))
    assert_alike(moved.snapshot(), narrow.snapshot())
    for steps in narrow, moved:
        send(steps, kept, before, len(rows))
    assert_alike(moved.snapshot(), narrow.snapshot())
    assert moved.snapshot()["n"] > 250
    assert "forecast" not in options or moved.snapshot()["forecast"]["bounds"]
    for i, feature in enumerate(kept):
        if options.get("incomplete_rows") or feature == 2:
            mean = np.nanmean(rows[:, feature])
            assert moved.snapshot()["mean"][i] == pytest.approx(mean, rel=1e-13)


@pytest.mark.parametrize(
    "options",
    [{"fill": "2s", "change": "diff"}, {"sample": None, "series_field": None, "forecast": "4s"}],
    ids=["sampled", "forecast"],
)
def test_readings_that_wait_and_intervals_that_are_open(options):
    rng = np.random.default_rng(1)
    kind = Reading if options.get("sample", True) else WideRow
    readings = [
        kind(START + 1000 * second + 100 * k, series, rng.normal(), partition=k % 2)
        for second in range(40)
        for k, series in enumerate("abc")
        if series == "b" or second != 18 or kind is WideRow
    ]
    early = [reading for reading in readings if reading.time < START + 20_000]
    ahead = [r for r in readings if r.partition == 0 and 20_000 <= r.time - START < 25_000]
    whole, narrow, moved = (Topic(2, features, **options) for features in ("a,b,c", "c,a", "c,a"))
    for topic in whole, narrow, moved:
        topic.live(early)
        topic.produce(ahead)
        topic.read(0, sees_ends=False)
    carry_over(whole, moved, ("c", "a"))
    for topic in narrow, moved:
        topic.now += 20_000
        topic.produce([reading for reading in readings if reading not in early + ahead])
        topic.finish()
    assert_alike(moved.snapshot(), narrow.snapshot())
    assert moved.snapshot()["n"] > 35


class WideRow(Reading):
    def json(self):
        fields = self.time, self.value, self.value**2, self.value**3
        return b'{"time": %d, "a": %r, "b": %r, "c": %r}' % fields
