"""How the detector fares on real and simulated streams, beside two detectors of other libraries."""

import numpy as np
import pandas as pd

from covstream.stats import Detector
from tests.benchmarks.scoring import SCORERS, peer_scores
from tests.study.report import write_table
from tests.support import anomalies
from tests.support.anomalies import FAULT_STARTS, TRAINING_ROWS

RATE = 0.01
HEALTHY_ROWS, HEALTHY_RUNS, TRIALS, PEER_TRIALS = 25_000, 8, 200, 5
START = 1500
"""Of the simulated faults."""


def run():
    rng = np.random.default_rng(0)
    rows = [*_plant(), *_real(), *_healthy(rng), *_faults(rng)]
    note = (
        "At a rate of 0.01, from `make study ARGS=anomalies`. A flagged row is an alarm or in an "
        "incident. River's HalfSpaceTrees and the `krcf` forest run at their defaults. They stop "
        "learning before a lasting fault, and otherwise alarm on the top 1% of their last 2000 "
        "scores."
    )
    rows = [(*row, "", "")[:4] for row in rows]
    write_table("anomalies", "anomalies", ("data", "covstream", *SCORERS), rows, note)


def _scored(streams):
    return [Detector(rows.shape[1], RATE).update_many(rows) for rows in streams]


def _flagged(streams):
    return [scores.alarm | scores.incident for scores in _scored(streams)]


def _opened(scores):
    return [event for event in scores.events if event.type == "incident_opened"]


def _frozen(name, streams, start):
    """The peer's alarms, by its scores of the later half of the rows that it learnt."""
    scores, _ = peer_scores(name, streams, start)
    return [own > np.quantile(own[start // 2 : start], 1 - RATE) for own in scores]


def _ranked(name, streams):
    scores, _ = peer_scores(name, [pd.DataFrame(rows).ffill().bfill() for rows in streams])
    limits = [pd.Series(own).rolling(2000, 1).quantile(1 - RATE).shift() for own in scores]
    return [own > limit.to_numpy() for own, limit in zip(scores, limits, strict=True)]


def _percent(shares, digits=1):
    ends = dict.fromkeys(f"{100 * end:.{digits}f}" for end in (np.min(shares), np.max(shares)))
    return "-".join(ends) + "%"


def _plant():
    runs = anomalies.plant()
    streams = [runs["normal"], *(rows for name, rows in runs.items() if name != "normal")]
    found = [_flagged(streams), *(_frozen(name, streams, TRAINING_ROWS) for name in SCORERS)]
    faulty = [np.mean(np.array(own[1:])[:, TRAINING_ROWS + FAULT_STARTS :]) for own in found]
    yield "Tennessee Eastman plant: faulty rows flagged", *(_percent(own, 0) for own in faulty)
    yield "Its normal run: flagged", *(_percent(own[0][TRAINING_ROWS:].mean()) for own in found)


def _real():
    unsampled = {"traffic, unsampled": lambda: anomalies.traffic(sampled=False)}
    for title, load in (anomalies.REAL | unsampled).items():
        streams = load()
        own = [s.alarm[~np.isnan(s.p_value) & ~s.incident].mean() for s in _scored(streams)]
        peers = [[a[TRAINING_ROWS:].mean() for a in _ranked(name, streams)] for name in SCORERS]
        yield f"Real {title}: alarms outside incidents", *map(_percent, [own, *peers])


def _healthy(rng):
    kinds = anomalies.HEALTHY
    scores = _scored(kind(rng, HEALTHY_ROWS) for kind in [*kinds.values()] * HEALTHY_RUNS)
    rates = [own.alarm[~np.isnan(own.p_value)].mean() for own in scores]
    yield f"Healthy ({', '.join(kinds)}): alarms", _percent(rates)
    incidents = sum(len(_opened(own)) for own in scores)
    yield f"Their false incidents in {len(scores) * HEALTHY_ROWS:,} rows", incidents


def _faults(rng):
    leaving = [
        anomalies.with_a_sensor_that_leaves(rng, START, START + 60, 0) for _ in range(TRIALS)
    ]
    named = [
        any(event.row >= START and event.blame[0].feature == 0 for event in _opened(scores))
        for scores in _scored(leaving)
    ]
    yield "One of five sensors leaves the others: named in 60 rows", _percent(np.mean(named), 0)

    drifting = [anomalies.with_a_drift(rng, START, START + 1000, 0) for _ in range(PEER_TRIALS)]
    found = [_flagged(drifting), *(_frozen(name, drifting, START) for name in SCORERS)]
    shares = [_percent(np.array(own)[:, START:].mean(), 0) for own in found]
    yield "One drifts by a standard deviation in 1000 rows: flagged", *shares

    rows, spiked = anomalies.with_spikes(rng, 20_000)
    found = [_flagged([rows]), *(_ranked(name, [rows]) for name in SCORERS)]
    shares = [_percent(own[spiked].mean(), 0) for (own,) in found]
    yield "Spikes of 6 in heavy-tailed returns of about 1: flagged", *shares
