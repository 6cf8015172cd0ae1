"""When the merge step publishes, checkpoints and removes streams."""

import numpy as np
import pytest

from covstream.pipeline.snapshots import largest_snapshot
from covstream.records.delta import encode_reset
from covstream.records.messages import MAX_CHUNK_BYTES
from tests.support.exact import exact_covariance, relative_error
from tests.support.steps import Steps

ROW = [[1, 2, 3]]


def published(steps, groups=10**6):
    for _ in zip(range(groups), steps.merger.publish(steps.now), strict=False):
        pass
    return [r.key for r in steps.commit().records if r.topic == steps.settings.output_topic]


def test_a_changed_stream_waits_out_the_interval_and_is_then_published():
    steps = Steps(snapshot_interval_ms=1000)
    steps.send(b"k", ROW)
    assert published(steps) == [b"k"]
    steps.send(b"k", ROW)
    steps.now += 999
    assert published(steps) == []
    steps.now += 1
    assert published(steps) == [b"k"]
    steps.now += 5000
    assert published(steps) == []


def test_the_stalest_streams_go_first_when_publishing_is_cut_short():
    steps = Steps(256, snapshot_interval_ms=0)  # so wide that a group is one stream
    for key in b"c", b"a", b"b", b"c":
        steps.now += 1
        steps.send(key, np.ones((1, 256)))
    assert [published(steps, groups=1) for _ in range(3)] == [[b"c"], [b"a"], [b"b"]]


def test_nothing_is_published_until_the_replay_has_caught_up():
    steps = Steps()
    steps.send(b"k", ROW)
    steps.partition.replay_until = 2
    assert published(steps) == []
    steps.send(b"k", ROW)
    assert published(steps) == [b"k"]


def test_output_of_an_aborted_transaction_goes_out_again_in_order():
    steps = Steps()
    steps.send(b"k", ROW)
    list(steps.merger.publish(steps.now))
    aborted = steps.partition.take()
    steps.send(b"k", ROW)
    list(steps.merger.publish(steps.now, leaving=True))
    steps.partition.put_back(aborted)
    assert steps.commit().counts["snapshots"] == 2
    assert steps.snapshot()["n"] == 2
    assert steps.checkpoints


def test_checkpoints_wait_until_the_deltas_outweigh_the_state():
    steps, rows = Steps(), np.random.default_rng(1).normal(size=(20_000, 3))
    keys = [b"%d" % (i % 1000) for i in range(len(rows))]
    written = 0
    for _ in range(60):
        steps.send(keys, rows)
        steps.merger.checkpoint(steps.now, 1 << 40)
        written += steps.commit().counts["checkpoint_bytes"]
    assert steps.partition.progress.replay_from > 0
    assert written < sum(len(value) for value, _ in steps.deltas) * 0.6


@pytest.mark.parametrize("seed", range(25))
def test_a_restart_at_any_moment_repeats_every_decision(seed):
    """Admissions, refusals, resets and expiries, against a model that never restarts."""
    rng, model = np.random.default_rng(seed), {}
    steps = Steps(max_streams=3, stream_ttl="1d", checkpoint_interval_ms=100)
    seen, refused = {}, 0
    for _ in range(60):
        key, action = b"%d" % rng.integers(5), rng.integers(10)
        if action < 5:
            steps.send(key, ROW)
            if key in model or len(model) < 3:
                model[key], seen[key] = model.get(key, 0) + 1, steps.now
            else:
                refused += 1
        elif action == 5:
            steps.deltas.append((encode_reset(key), steps.now))
            steps.merge()
            model.pop(key, None)
        elif action == 6:
            steps.checkpoint(budget=int(rng.integers(1, 600)))
        elif action == 7:
            list(steps.merger.publish(steps.now, leaving=True))
            steps.now += 60_000_000
            steps.merger.expire(steps.now)
            model = {key: n for key, n in model.items() if steps.now - seen[key] <= 86_400_000}
        else:
            steps.restart()
        steps.commit()
    assert {key: steps.snapshot(key)["n"] for key in model} == model
    assert steps.latest.keys() == model.keys()
    assert len(steps.dead_letters) == refused


def test_streams_are_still_found_after_many_keys_were_refused_or_removed():
    steps, keys = Steps(max_streams=2), [b"%d" % i for i in range(5000)]
    steps.send([b"gone", b"k"], ROW * 2)
    steps.send(keys, ROW * len(keys))
    steps.deltas.append((encode_reset(b"gone"), steps.now))
    steps.send([b"7", b"k"], ROW * 2)
    steps.send(b"gone", ROW)
    assert (steps.snapshot(b"k")["n"], steps.snapshot(b"7")["n"]) == (2, 1)
    assert [letter.key for letter in steps.dead_letters] == [*keys, b"gone"]


def test_accumulate_forgets_keys_without_mixing_them_up():
    steps, keys = Steps(), [b"%01000d" % i for i in range(9000)]
    steps.send(keys, ROW * len(keys))
    steps.send([keys[-1], b"k", keys[-1]], ROW * 3)
    assert [steps.snapshot(key)["n"] for key in (keys[0], keys[-1], b"k")] == [1, 3, 1]


def test_wide_streams_are_cut_to_the_record_limit():
    rows, steps = np.random.default_rng(2).normal(size=(4200, 256)) * -1e-100, Steps(256)
    steps.send(b"k", rows[:600])
    steps.send(b"k", rows)
    steps.checkpoint()
    records = [value for value, _ in steps.deltas] + list(steps.checkpoints.values())
    assert len(steps.checkpoints) > 5
    assert max(map(len, records)) <= MAX_CHUNK_BYTES
    steps.restart()
    covariance = np.array(steps.snapshot()["covariance"])[:3, :3]
    assert (
        relative_error(covariance, exact_covariance(np.vstack([rows[:600], rows])[:, :3])) <= 1e-14
    )
    assert 0.8 < len(steps.latest[b"k"]) / largest_snapshot(steps.settings) < 1
