"""Many streams of known covariance, taken through the worker's two steps.

Data is an array of streams x rows x features. The quick tests use this module too.
"""

from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from covstream.pipeline.offline import Pipeline
from covstream.records.messages import Batch
from covstream.settings import Settings
from tests.support.needs import shared_data

PANE_MS = 1000
PARTITIONS = 3
BURN_IN = 500


def toeplitz_covariance(p):
    return toeplitz(0.5 ** np.arange(p))


def coloured(noise, covariance):
    """Uncorrelated noise of variance 1, mixed to have this covariance."""
    return noise @ np.linalg.cholesky(covariance).T


def autoregressive(rng, shape, phi):
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise, axis=1)


def garch(rng, shape):
    """GARCH(0.08, 0.90) of variance 1, with one volatility for each feature."""
    streams, t, p = shape
    noise, variance = rng.normal(size=(BURN_IN + t, streams, p)), np.ones((streams, p))
    for row in noise:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.08 * row**2 + 0.9 * variance
    return noise[BURN_IN:].transpose(1, 0, 2)


def regimes(rng, shape):
    """The variance switches between 0.4 and 1.6, after 50 rows on average."""
    streams, t, _ = shape
    switches = rng.integers(2, size=(streams, 1, 1)) + (rng.random((streams, t, 1)) < 0.02).cumsum(
        1
    )
    return rng.normal(size=shape) * np.sqrt(np.where(switches % 2, 0.4, 1.6))


NOISE = {
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "Student t5": lambda rng, shape: rng.standard_t(5, size=shape) * np.sqrt(3 / 5),
    "AR(1) 0.5": lambda rng, shape: autoregressive(rng, shape, 0.5),
    "AR(1) 0.9": lambda rng, shape: autoregressive(rng, shape, 0.9),
    "AR(1) 0.99": lambda rng, shape: autoregressive(rng, shape, 0.99),
    "Student t3": lambda rng, shape: rng.standard_t(3, size=shape) * np.sqrt(1 / 3),
    "GARCH": garch,
    "Poisson": lambda rng, shape: rng.poisson(0.2, size=shape) / np.sqrt(0.2),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape) / np.sqrt(np.e**2 - np.e),
    "regimes": regimes,
}
ORDINARY = ("Gaussian", "exponential", "Student t5", "AR(1) 0.5", "weather")
HELD_OUT = ("Poisson", "lognormal", "regimes")
"""These played no part in choosing the method."""


def draw(kind, rng, streams, t):
    """Streams of one kind, and their true covariance (for drifting ones, the latest)."""
    if kind == "weather":
        table = pd.read_csv(shared_data("weather.csv"))
        rows = table[["temp", "dewp", "humid", "pressure"]].dropna().to_numpy()
        return rng.choice(rows, size=(streams, t)), np.cov(rows.T, ddof=0)
    truth = toeplitz_covariance(3)
    if kind == "drifting":  # the covariance doubles, steadily
        growth = np.sqrt(np.linspace(0.5, 1, t))[:, np.newaxis]
        return coloured(rng.normal(size=(streams, t, 3)), truth) * growth, truth
    return coloured(NOISE[kind](rng, (streams, t, 3)), truth), truth


# An arrival pattern yields, for each commit, each stream's rows.


def row_by_row(data, rng):
    for i in range(data.shape[1]):
        yield data[:, i : i + 1]


def in_bursts(data, rng):
    """Each stream has its own bursts, from one row to half of the stream."""
    streams, t, _ = data.shape
    sent = np.zeros(streams, dtype=int)
    while sent.min() < t:
        ends = sent + ((t / 2) ** rng.random(streams)).astype(int)
        yield [rows[start:end] for rows, start, end in zip(data, sent, ends, strict=True)]
        sent = ends


def in_one_gulp(data, rng):
    yield data


def over_partitions(data, rng):
    """Rows dealt to partitions in turn, whose workers each commit 1 to 10 rows at a time."""
    queues = [data[:, i::PARTITIONS] for i in range(PARTITIONS)]
    while any(queue.size for queue in queues):
        for i in rng.permutation(PARTITIONS):
            count = rng.integers(1, 11)
            yield queues[i][:, :count]
            queues[i] = queues[i][:, count:]


def as_dealt_backlog(data, rng):
    """Rows dealt to partitions in turn, which are then read one after another."""
    for i in range(PARTITIONS):
        yield data[:, i::PARTITIONS]


ARRIVALS = {
    "row by row": row_by_row,
    "bursts": in_bursts,
    "one gulp": in_one_gulp,
    "partitions": over_partitions,
    "dealt backlog": as_dealt_backlog,
}


def snapshots_of(commits, streams, p, **settings):
    """Each stream's last snapshot. Commit i has the event time of pane i."""
    pipeline = Pipeline(Settings(features=p, input_format="f64", **settings))
    keys = [b"%d" % i for i in range(streams)]
    for i, parts in enumerate(commits):
        values = [rows.tobytes() for rows in parts]
        senders = [key for key, value in zip(keys, values, strict=True) if value]
        times = np.full(len(senders), i * PANE_MS)
        batch = Batch(senders, list(filter(None, values)), times, [None] * len(senders))
        assert not pipeline.feed(batch)
    snapshots = list(map(orjson.loads, pipeline.snapshots()))
    assert len(snapshots) == streams
    return snapshots


class Held(NamedTuple):
    """How one kind of interval did. `silent` is the share that missed with no warning.

    `width` is the median against the ideal: the narrowest interval of fixed width that covers
    1 - alpha of these same estimates.
    """

    coverage: float
    width: float
    silent: float


class Outcome(NamedTuple):
    """Over all distinct entries of all streams. `warned` is a share of the streams."""

    covariance: Held
    correlation: Held
    warned: float


def judge(estimates, truth, alpha):
    """The outcome of these snapshots' or windows' bounds."""
    warned = np.array([bool(e["bounds"]["warnings"]) for e in estimates])

    def held(name, prefix, truth, diagonals_left_out):
        entries = (slice(None), *np.triu_indices(len(truth), diagonals_left_out))
        lower = np.array([e["bounds"][prefix + "lower"] for e in estimates])
        upper = np.array([e["bounds"][prefix + "upper"] for e in estimates])
        errors = np.abs(np.array([e[name] for e in estimates]) - truth)[entries]
        widths = (upper - lower)[entries] / (2 * np.quantile(errors, 1 - alpha, axis=0))
        covered = ((lower <= truth) & (truth <= upper))[entries]
        return Held(covered.mean(), np.median(widths), (~covered & ~warned[:, np.newaxis]).mean())

    sigma = np.sqrt(np.diag(truth))
    correlation = held("correlation", "correlation_", truth / np.outer(sigma, sigma), 1)
    return Outcome(held("covariance", "", truth, 0), correlation, warned.mean())


def measure_blocks(kind, t, arrival, alpha, streams, seed=0):
    """The outcome of `blocks` bounds after t rows."""
    rng = np.random.default_rng(seed)
    data, truth = draw(kind, rng, streams, t)
    snapshots = snapshots_of(ARRIVALS[arrival](data, rng), streams, len(truth), alpha=alpha)
    assert {snapshot["n"] for snapshot in snapshots} == {t}
    return judge(snapshots, truth, alpha)


def windows_of(data, pane_rows, alpha=0.05):
    """Each stream's window of 30 panes, when pane i gets the next `pane_rows[i]` rows."""
    commits = np.split(data, np.cumsum(pane_rows), axis=1)[:-1]
    streams, _, p = data.shape
    snapshots = snapshots_of(commits, streams, p, alpha=alpha, window=30 * PANE_MS)
    return [snapshot["window"] for snapshot in snapshots]


def flag_rate(windows):
    return np.mean([window["drift_p_value"] <= 0.05 for window in windows])


def measure_window(kind, pane_rows, streams, seed=0):
    """On stationary data: the window bounds' outcome, and the rate of drift flags."""
    data, truth = draw(kind, np.random.default_rng(seed), streams, sum(pane_rows))
    windows = windows_of(data, pane_rows)
    return judge(windows, truth, 0.05), flag_rate(windows)


def measure_power(changed, streams, rows=100, after=0.8, seed=0):
    """How often the first closed pane is flagged once correlations of 0.2 have moved to `after`.

    Of four features, the first `changed` take the new correlation with one another.
    """
    old = np.full((4, 4), 0.2)
    new = old.copy()
    new[:changed, :changed] = after
    for matrix in old, new:
        np.fill_diagonal(matrix, 1)
    noise = np.random.default_rng(seed).normal(size=(streams, 31 * rows + 1, 4))
    data = np.hstack([coloured(noise[:, : 30 * rows], old), coloured(noise[:, 30 * rows :], new)])
    return flag_rate(windows_of(data, [rows] * 31 + [1]))
