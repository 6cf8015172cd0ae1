"""precise or River, fed row by row over 1000 interleaved keys. Prints its rows a second."""

import sys
import time

import numpy as np

KEYS, P = 1000, 16


def main(peer):
    rows = np.random.default_rng(0).normal(size=(KEYS * (100 if peer == "precise" else 10), P))
    if peer == "precise":
        from precise import EmpiricalCovariance

        estimators = [EmpiricalCovariance() for _ in range(KEYS)]
        updates, fed = [estimator.partial_fit for estimator in estimators], list(rows)
    else:
        from river.covariance import EmpiricalCovariance

        estimators = [EmpiricalCovariance() for _ in range(KEYS)]
        updates = [estimator.update for estimator in estimators]
        fed = [dict(enumerate(row)) for row in rows.tolist()]
    for i in range(KEYS):  # the first row sets an estimator up
        updates[i](fed[i])
    started = time.perf_counter()
    for i in range(KEYS, len(fed)):
        updates[i % KEYS](fed[i])
    print((len(fed) - KEYS) / (time.perf_counter() - started))
    got = estimators[0].covariance_[0, 1] if peer == "precise" else estimators[0][0, 1].get()
    assert np.isclose(got, np.cov(rows[::KEYS].T, ddof=int(peer == "River"))[0, 1])


if __name__ == "__main__":
    main(sys.argv[1])
