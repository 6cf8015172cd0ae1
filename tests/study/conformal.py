"""Coverage and width of the split-conformal protocol, against t and under shift."""

import warnings

import numpy as np

from covstream.stats import CGL, CancellationWarning, calibrate
from tests.study.methods import ESTIMATORS
from tests.study.report import panels, plot, save, write_table
from tests.study.streams import coloured, toeplitz_covariance

PAST, FRESH = 600, 1200
STEPS = [10, 20, 50, 100, 200, 500]
SHOWN_STEPS = [10, 50, 500]
SHIFTS = {"0": 0, "1e3": 1e3, "1e6": 1e6, "1e9": 1e9, "1e12": 1e12}
# Of one entry's coverage: both the quantile and the test are samples.
STANDARD_ERROR = np.sqrt(0.05 * 0.95 * (1 / PAST + 1 / FRESH))


def measure(table, fresh, truth, t, estimator=CGL):
    """Coverage and width after t rows, averaged over the distinct entries."""
    entries = np.triu_indices(len(truth))
    radius = table.radius(t)[0][entries]
    estimates = (estimator(len(truth)).update_many(rows[:t]).covariance for rows in fresh)
    covered = [abs(estimate - truth)[entries] <= radius for estimate in estimates]
    return np.mean(covered), 2 * radius.mean()


def cells(measured):
    shown = (measured[STEPS.index(t)] for t in SHOWN_STEPS)
    return [f"{coverage:.3f} ({width:.3g})" for coverage, width in shown]


def run():
    rng = np.random.default_rng(0)
    truth = toeplitz_covariance(5)
    past, fresh = np.split(coloured(rng.normal(size=(PAST + FRESH, 500, 5)), truth), [PAST])
    by_step = {}
    for name, estimator in ESTIMATORS.items():
        table = calibrate(past, truth, steps=STEPS, estimator=estimator)
        by_step[name] = [measure(table, fresh, truth, t, estimator) for t in STEPS]
    variants = {
        "CGL, reference held out": calibrate(past, steps=STEPS),
        "CGL, scaled from steps 10 and 100": calibrate(past, truth, steps=[10, 100]),
    }
    others = {name: [measure(v, fresh, truth, t) for t in STEPS] for name, v in variants.items()}
    tabled = {"CGL": by_step["CGL"]} | others
    rows = [[name, *cells(measured)] for name, measured in tabled.items()]
    write_table("accuracy", "steps", ["t", *SHOWN_STEPS], rows)

    past, fresh = np.split(rng.normal(size=(PAST + FRESH, 150, 4)), [PAST])
    by_shift = {name: [] for name in ESTIMATORS}
    with warnings.catch_warnings(action="ignore", category=CancellationWarning):
        for name, estimator in ESTIMATORS.items():
            for shift in SHIFTS.values():
                table = calibrate(past + shift, np.eye(4), steps=[150], estimator=estimator)
                by_shift[name].append(measure(table, fresh + shift, np.eye(4), 150, estimator))

    figure, axes = panels(2, 2)
    halves = [(STEPS, by_step, "t", "log"), (list(SHIFTS), by_shift, "shift, at t = 150", "linear")]
    for (left, right), (x, found, xlabel, xscale) in zip(axes.reshape(2, 2), halves, strict=True):
        coverage, width = ({name: [m[i] for m in found[name]] for name in found} for i in (0, 1))
        plot(left, x, coverage, xlabel=xlabel, ylabel="coverage", yscale="linear", xscale=xscale)
        plot(right, x, width, xlabel=xlabel, ylabel="width", xscale=xscale)
        left.axhspan(0.95 - 2 * STANDARD_ERROR, 0.95 + 2 * STANDARD_ERROR, color="0.92", zorder=0)
        left.axhline(0.95, color="0.4", linestyle="--", linewidth=1)
        left.set_ylim(0.9, 1.005)
    save(figure, "conformal")
