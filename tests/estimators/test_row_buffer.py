"""Streams that still keep their rows as rows, and the step from there to blocks."""

import numpy as np
import pytest

from covstream.records.delta import encode_reset
from tests.support.exact import exact_covariance, relative_error
from tests.support.steps import Steps


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("p", "alpha"), [(1, 0.01), (7, 0.05), (8, 0.05), (16, 0.01), (200, 0.05)])
def test_every_step_across_the_hundredth_row_is_right(p, alpha, restarts):
    rows = np.random.default_rng(p).normal(size=(130, p)) + 1e12
    steps, sent = Steps(p, alpha=alpha, window="1h"), 0
    for n in 2, 3, 9, 10, 11, 20, 21, 98, 99, 100, 101, 130:
        steps.send(b"k", [*rows[sent:n], np.full(p, np.nan)])
        if restarts:
            steps.checkpoint()
            steps.restart()
        snapshot, sent = steps.snapshot(), n
        for part in snapshot, snapshot["window"]:
            assert part["n"] == n
            corner = np.array(part["covariance"])[-3:, -3:]
            assert relative_error(corner, exact_covariance(rows[:n, -3:])) <= 1e-14
        assert bool(snapshot["bounds"]) == (n >= 100)


def test_bounds_are_those_of_blocks_that_were_filled_from_the_first_row():
    rows, slowly, at_once = np.random.default_rng(1).normal(size=(120, 16)), Steps(16), Steps(16)
    for part in np.split(rows, 40):
        slowly.send(b"k", part)
    at_once.send(b"k", rows)
    got, wanted = (np.array(steps.snapshot()["bounds"]["upper"]) for steps in (slowly, at_once))
    assert got == pytest.approx(wanted, rel=1e-12)


def test_summaries_join_kept_rows():
    rows, steps = np.random.default_rng(2).normal(size=(2007, 16)), Steps(16)
    steps.send(b"k", rows[:7])
    steps.send(b"k", rows[7:])
    assert relative_error(steps.snapshot()["covariance"], np.cov(rows.T)) <= 1e-14


def test_a_reset_stream_leaves_no_rows_to_the_next_in_its_slot():
    rows, steps = np.random.default_rng(3).normal(size=(2015, 16)), Steps(16)
    for own in rows[:15], rows[15:], rows[:4]:
        steps.deltas.append((encode_reset(b"k"), steps.now))
        steps.send(b"k", own)
        assert relative_error(steps.snapshot()["covariance"], np.cov(own.T)) <= 1e-14


def test_a_young_checkpoint_is_little_larger_than_its_rows():
    rows, steps = np.random.default_rng(4).normal(size=(90, 16)), Steps(16)
    steps.send(b"k", rows)
    steps.checkpoint()
    assert rows.nbytes < sum(map(len, steps.checkpoints.values())) < 1.1 * rows.nbytes
