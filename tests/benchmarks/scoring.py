"""The anomaly scorer against River's HalfSpaceTrees and a Random Cut Forest, by CPU time."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from covstream.stats import Detector
from tests.benchmarks.bench import PEERS, peer_python, printed_number
from tests.support.anomalies import autocorrelated

SCORERS = "HalfSpaceTrees", "Random Cut Forest"


def peer_scores(name, streams, rows_to_learn=sys.maxsize):
    """A peer's scores for each stream, and its rows a second."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "streams.npz"), Path(folder, "scores.npz")
        np.savez(source, *streams)
        program = peer_python(), PEERS / "anomaly_scorers.py"
        rate = printed_number(*program, name, source, target, rows_to_learn)
        with np.load(target) as scores:
            return list(scores.values()), rate


def scoring(bench):
    Detector(1).update([0.0])  # compiles
    for _ in range(bench.repeats):
        for p in 8, 52:
            rows = autocorrelated(np.random.default_rng(0), 5000, p)
            started = time.process_time()
            Detector(p).update_many(rows)
            own = len(rows) / (time.process_time() - started)
            peers = {name: peer_scores(name, [rows])[1] for name in SCORERS}
            for name, rate in ({"Detector": own} | peers).items():
                bench.record(f"scoring {p} features, {name}, rows/s", rate)
            bench.record(f"scoring {p} features, / the faster peer", own / max(peers.values()))
