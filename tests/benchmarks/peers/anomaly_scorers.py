"""Scores streams with another library's detector, at its defaults, and prints its rows a second.

python anomaly_scorers.py NAME STREAMS.npz SCORES.npz ROWS_TO_LEARN
"""

import sys
import time

import numpy as np
from krcf import RandomCutForest
from river.anomaly import HalfSpaceTrees

SCALED_BY = 500  # rows; both need features of one size, and the trees need them in [0, 1]


def half_space_trees(rows):
    trees = HalfSpaceTrees(seed=0)
    return [dict(enumerate(row)) for row in rows.tolist()], trees.score_one, trees.learn_one


def random_cut_forest(rows):
    forest = RandomCutForest({"dimensions": rows.shape[1], "shingle_size": 1, "random_seed": 0})
    return rows.tolist(), forest.score, forest.update


name, source, target, learnt = sys.argv[1:]
start = {"HalfSpaceTrees": half_space_trees, "Random Cut Forest": random_cut_forest}[name]
results, seconds = [], 0.0
for rows in np.load(source).values():
    first = rows[:SCALED_BY]
    points, score, learn = start((rows - first.min(axis=0)) / np.ptp(first, axis=0))
    results.append(scores := [])
    started = time.process_time()
    for point in points:
        scores.append(score(point))
        if len(scores) <= int(learnt):
            learn(point)
    seconds += time.process_time() - started
np.savez(target, *results)
print(sum(map(len, results)) / seconds)
