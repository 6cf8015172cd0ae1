"""Rounding error against exact arithmetic: ordinary, ill-conditioned, shifted and online."""

import warnings

import numpy as np

from covstream.stats import CancellationWarning
from tests.study.methods import ESTIMATORS, METHODS, welford_as_printed
from tests.study.report import panels, plot, save, write_table
from tests.support.exact import exact_covariance, relative_error

SIZES = [100, 300, 1000, 3000, 10_000, 30_000, 100_000]
CONDITIONS = 10.0 ** np.arange(1, 15)
SMALLEST = 10.0 ** np.arange(-12, 1)
SHIFTS = 10.0 ** np.arange(15)
STEPS = [3, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
ERROR = r"error / $\sigma_k \sigma_l$"


def errors(samples, methods=METHODS):
    exact = [(rows, exact_covariance(rows)) for rows in samples]
    return {
        name: [relative_error(method(rows), reference) for rows, reference in exact]
        for name, method in methods.items()
    }


def with_singular_values(rng, values, n=500):
    """Centred rows whose singular values are `values`."""
    noise = rng.normal(size=(n, len(values)))
    left, _, right = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
    return (left * values) @ right


def smallest_eigenvalue_errors(samples):
    truths = [(1 / condition) ** 2 / (len(samples[0]) - 1) for condition in CONDITIONS]
    return {
        name: abs(np.array([np.linalg.eigvalsh(method(rows))[0] for rows in samples]) / truths - 1)
        for name, method in METHODS.items()
    }


def online_errors(rows):
    """The error along one stream that is fed row by row."""
    found = errors([rows[:t] for t in STEPS], {"numpy.cov": METHODS["numpy.cov"]})
    for name, make in ESTIMATORS.items():
        estimator = make(rows.shape[1])
        found[name] = [
            relative_error(estimator.covariance, exact_covariance(rows[: estimator.n]))
            for row in rows
            if estimator.update(row).n in STEPS
        ]
    return found


def run():
    rng = np.random.default_rng(0)
    graded = [with_singular_values(rng, np.geomspace(1, 1 / c, 6)) for c in CONDITIONS]
    gaussian = errors(rng.normal(size=(n, 10)) for n in SIZES)
    heavy = errors(rng.standard_t(3, size=(n, 8)) for n in SIZES)
    conditioned, eigenvalue = errors(graded), smallest_eigenvalue_errors(graded)
    singular = errors(with_singular_values(rng, [1] * 5 + [least]) for least in SMALLEST)
    online = online_errors(rng.normal(size=(STEPS[-1], 8)))

    figure, axes = panels(2, 3)
    noise = {"ylabel": ERROR, "ylim": (1e-17, 1e-12)}
    plot(axes[0], SIZES, gaussian, title="Gaussian, p = 10", xlabel="n", **noise)
    plot(axes[1], SIZES, heavy, title="Student t3, p = 8", xlabel="n", **noise)
    plot(axes[2], STEPS, online, title="Online, p = 8", xlabel="t", **noise)
    plot(axes[3], SMALLEST, singular, title="Near-singular", xlabel="least singular value", **noise)
    kappa = {"xlabel": "condition number of X"}
    plot(axes[4], CONDITIONS, conditioned, title="Ill-conditioned: entries", **kappa, **noise)
    plot(axes[5], CONDITIONS, eigenvalue, title="Its least eigenvalue", **kappa)
    axes[5].set_ylabel("relative error")
    save(figure, "accuracy")

    at_1e7 = {name: [curve[6]] for name, curve in eigenvalue.items()}
    experiments = {
        "Gaussian, n up to 100,000": gaussian,
        "Student t3, n up to 100,000": heavy,
        "online, t from 3 to 2000": online,
        "least singular value down to 1e-12": singular,
        "condition number up to 1e14": conditioned,
        "least eigenvalue at condition 1e7, relative": at_1e7,
    }
    rows = [[name, *(f"{max(e[m]):.0e}" for m in METHODS)] for name, e in experiments.items()]
    write_table("accuracy", "rounding", ["data", *METHODS], rows)
    run_shifted(rng.normal(size=(5000, 4)))


def run_shifted(noise):
    methods = METHODS | {"Welford as printed": welford_as_printed}
    with warnings.catch_warnings(action="ignore", category=CancellationWarning):
        shifted = errors((noise + shift for shift in SHIFTS), methods)
    figure, (axes,) = panels(1, 1)
    figure.set_size_inches(7.2, 3.6)
    plot(axes, SHIFTS, shifted, xlabel="shift, in standard deviations", ylabel=ERROR)
    save(figure, "shift")

    shown, powers = ("Gram", "Welford as printed", "Welford", "CGL", "numpy.cov"), (0, 6, 9, 12)
    rows = [[name, *(f"{shifted[name][k]:.0e}" for k in powers)] for name in shown]
    write_table("accuracy", "shift", ["method", *(f"1e{k}" for k in powers)], rows)
