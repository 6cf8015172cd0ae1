"""Time to the covariance of one array, against n and p. It needs an idle machine."""

import platform
import re
import time
from pathlib import Path

import numba
import numpy as np

from tests.study.methods import METHODS
from tests.study.report import panels, plot, save, write_table

SIZES = [100, 1000, 10_000, 100_000, 300_000]
WIDTHS = [4, 16, 64, 256]
WARM_UPS, REPEATS = 3, 21


def milliseconds(n, p):
    """Each method's median time. The methods take turns, so that noise falls on all alike."""
    rows = np.random.default_rng(0).normal(size=(n, p))
    times = {name: [] for name in METHODS}
    for _ in range(WARM_UPS + REPEATS):
        for name, method in METHODS.items():
            start = time.perf_counter()
            method(rows)
            times[name].append(time.perf_counter() - start)
    return {name: 1000 * np.median(taken[WARM_UPS:]) for name, taken in times.items()}


def machine():
    cpus = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    return (
        f"One thread of {model[1] if model else platform.machine()}; Python "
        f"{platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}."
    )


def run():
    sweeps = [
        ("p = 10", "n", SIZES, [(n, 10) for n in SIZES]),
        ("p = 50", "n", SIZES, [(n, 50) for n in SIZES]),
        ("n = 4000", "p", WIDTHS, [(4000, p) for p in WIDTHS]),
    ]
    figure, all_axes = panels(1, 3)
    times = {}
    for axes, (title, xlabel, x, shapes) in zip(all_axes, sweeps, strict=True):
        times |= {shape: milliseconds(*shape) for shape in shapes}
        curves = {name: [times[shape][name] for shape in shapes] for name in METHODS}
        plot(axes, x, curves, title=title, xlabel=xlabel, ylabel="ms")
    save(figure, "runtime")

    shown = [(1000, 10), (100_000, 10), (100_000, 50), (4000, 256)]
    rows = [["Gram, ms", *(f"{times[shape]['Gram']:.3g}" for shape in shown)]]
    for name in "numpy.cov", "Welford", "CGL":
        ratios = (f"{times[shape][name] / times[shape]['Gram']:.1f}" for shape in shown)
        rows.append([f"{name} / Gram", *ratios])
    header = ["n x p", *(f"{n:,} x {p}" for n, p in shown)]
    write_table("accuracy", "runtime", header, rows, machine())
