"""The memory limit: how it is found, and what a worker does within it."""

import numpy as np
import pytest

from covstream.worker.memory import container_limit
from tests.support.exact import exact_covariance, relative_error

F64 = [("content-type", b"application/vnd.covstream.f64")]
V1 = "5:cpu,cpuacct:/pod/one\n4:memory:/pod/one\n0::/"


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": 2**31}, 2**31),
        ("0::/", {"memory.max": "max"}, None),
        ("0::/pod/one", {"pod/memory.max": 2**30, "pod/one/memory.max": "max"}, 2**30),
        ("0::/pod/one", {"pod/memory.max": 2**31, "pod/one/memory.max": 2**30}, 2**30),
        (V1, {"memory/memory.limit_in_bytes": 2**31}, 2**31),
        (V1, {"memory/pod/one/memory.limit_in_bytes": 2**63 - 4096}, None),
        (None, {}, None),
    ],
)
def test_the_limit_is_the_least_of_the_control_groups(groups, files, limit, tmp_path):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert container_limit(tmp_path) == limit


@pytest.mark.slow
def test_partitions_that_do_not_fit_wait_for_another_worker_and_lose_nothing(app):
    """40 streams are stored young. Grown, they take 16 MB, and a worker has 12 MB for state."""
    app.settings |= {"features": 52, "partitions": 4, "snapshot_interval_ms": 1000}
    keys = [b"%d" % i for i in range(40)]
    rows = np.random.default_rng(0).normal(size=(len(keys), 400, 52))

    def send(part):
        for key, own in zip(keys, rows[:, part], strict=True):
            app.send(key, [row.tobytes() for row in own], headers=F64)

    def unloaded(worker):
        worker.wait(lambda: worker.metric("covstream_unloaded_partitions"), "a lack of room")
        assert worker.metric("covstream_state_bytes") <= 12e6
        assert "add workers, or raise the memory limit" in worker.log
        assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)

    send(slice(2))
    roomy = app.start_worker()
    for key in keys:
        app.snapshot(key, 2)
    roomy.stop()

    app.settings["memory_limit"] = "48M"
    first = app.start_worker().ready()
    first.wait(lambda: first.metric("covstream_streams") == len(keys), "every stream")
    assert first.metric("covstream_max_streams") < len(keys)
    app.send(b"new", [rows[0, 0].tobytes()], headers=F64)
    first.wait(lambda: first.metric("covstream_dead_letters_total"), "the new stream's refusal")
    assert (
        b"memory limit of 46 MiB holds" in dict(app.records("dead-letters")[0].headers())["detail"]
    )
    send(slice(2, None))
    unloaded(first)

    second = app.start_worker(checkpoint_interval_ms=100)
    for key, own in zip(keys, rows, strict=True):
        covariance = np.array(app.snapshot(key, 400)["covariance"])[:3, :3]
        assert relative_error(covariance, exact_covariance(own[:, :3])) <= 1e-13
    first.ready().stop()
    unloaded(second)  # now it is a restore that finds no room
    assert not app.subscriber.decreases
    second.stop()
