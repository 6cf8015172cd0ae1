"""Coverage and width of `blocks` and window bounds, and the drift signal's level and power."""

import numpy as np

from tests.study.report import write_table
from tests.study.streams import ARRIVALS, ORDINARY, measure_blocks, measure_power, measure_window

STREAMS, WINDOWS = 1000, 4000
LENGTHS = (200, 1000, 5000)
HARD = ("Student t3", "AR(1) 0.9", "AR(1) 0.99", "drifting")
WINDOW_KINDS = ("Gaussian", "exponential", "AR(1) 0.5", "AR(1) 0.9", "AR(1) 0.99")
# Rows in each pane, oldest first. The last pane is open, and the one before it is tested.
PANES = {
    "100 each": [100] * 29 + [50],
    "10 each": [10] * 29 + [5],
    "100, but 5 in the tested one": [100] * 28 + [5, 50],
    "10, but 300 in the tested one": [10] * 28 + [300, 5],
    "100 and 5 in turn": [100, 5] * 15,
}


def cell(coverage, width):
    return f"{coverage:.3f} ({width:.2f})"


def worst(kind, t, alpha):
    found = np.array([measure_blocks(kind, t, arrival, alpha, STREAMS) for arrival in ARRIVALS])
    return cell(found[:, 0].min(), found[:, 1].max())


def run():
    rows = [
        [kind, t, *(cell(*measure_blocks(kind, t, how, 0.05, STREAMS)) for how in ARRIVALS)]
        for kind in ORDINARY
        for t in LENGTHS
    ]
    write_table("bounds", "blocks", ["data", "t", *ARRIVALS], rows)

    by_length = [f"t = {t}" for t in LENGTHS]
    rows = [
        [kind, *(cell(*measure_blocks(kind, t, "bursts", 0.05, STREAMS)) for t in LENGTHS)]
        for kind in HARD
    ]
    write_table("bounds", "short", ["data", *by_length], rows)
    run_windows()

    rows = [
        [alpha, kind, *(worst(kind, t, alpha) for t in LENGTHS)]
        for alpha in (0.01, 0.2)
        for kind in ORDINARY
    ]
    write_table("bounds", "alphas", ["alpha", "data", *by_length], rows)


def run_windows():
    found = {
        name: [measure_window(kind, panes, WINDOWS) for kind in WINDOW_KINDS]
        for name, panes in PANES.items()
    }
    header = ["rows in a pane", *WINDOW_KINDS]
    rows = [[name, *(cell(*m[:2]) for m in measured)] for name, measured in found.items()]
    write_table("bounds", "window", header, rows)
    rows = [[name, *(f"{m[2]:.3f}" for m in measured)] for name, measured in found.items()]
    write_table("bounds", "level", header, rows)

    changes = {
        "all six pairs to 0.8": (4, 0.8),
        "one pair to 0.8": (2, 0.8),
        "one pair to 0.5": (2, 0.5),
    }
    sizes = (30, 100, 300)
    rows = [
        [name, *(f"{measure_power(changed, STREAMS, size, after):.3f}" for size in sizes)]
        for name, (changed, after) in changes.items()
    ]
    write_table("bounds", "power", ["change", *(f"{size} rows a pane" for size in sizes)], rows)
