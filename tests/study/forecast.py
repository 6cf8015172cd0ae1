"""How the forecast's bounds fare on real and simulated series, and a picture of one of them."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tests.study.report import save, write_table
from tests.support import backtests
from tests.support.weighted import Outcomes, width_against_hindsight


def run():
    results = {
        "Weather at three airports, by day": backtests.weather(),
        "Returns of 41 euro rates, pairwise, by 28 days": backtests.euro_rates(),
    }
    with tempfile.TemporaryDirectory() as folder:
        for kind in backtests.SIMULATED:
            results[f"Simulated: {kind}"] = backtests.simulated(kind, Path(folder))
    header = "data", "periods judged", "covariances held", "correlations held", "their width"
    note = (
        "Counted from `compute --every`, at a nominal 0.95. The width is against that of the best "
        "fixed radius in hindsight. The series are in `tests/support/backtests.py`."
    )
    write_table("forecast", "forecast", header, [_row(*item) for item in results.items()], note)
    _draw(backtests.euro_rates(["USD", "JPY"])[0].correlations)


def _row(name, streams):
    def span(figures, digits):
        ends = dict.fromkeys(f"{end:.{digits}f}" for end in (min(figures), max(figures)))
        return " to ".join(ends)

    return (
        name,
        span([stream.record["periods"] for stream in streams], 0),
        span([stream.covariances.covered for stream in streams], 3),
        span([stream.correlations.covered for stream in streams], 3),
        span([width_against_hindsight(stream.correlations) for stream in streams], 2),
    )


def _draw(found: Outcomes):
    figure = Figure(figsize=(10.5, 3.9), layout="constrained")
    axes, days, held = figure.subplots(), found.starts.astype("datetime64[ms]"), found.inside[:, 0]
    forecast, lower, upper, outcome = (column[:, 0] for column in found[1:])
    band, dots = {"color": "#c6dff0", "linewidth": 0}, {"marker": "o", "linestyle": "none"}
    axes.fill_between(days, lower, upper, **band)
    axes.plot([], [], label="its 95% bounds", **band | {"linewidth": 8})
    axes.plot(days, forecast, color="#0072b2", linewidth=1.3, label="forecast")
    axes.plot(days[held], outcome[held], color="#333333", ms=2, label="what then happened", **dots)
    axes.plot(days[~held], outcome[~held], color="#d55e00", ms=4, label="missed", **dots)
    axes.set(ylim=(-1, 1), xlim=(days[0], days[-1]), ylabel="correlation of daily returns")
    axes.set_title(
        f"The dollar and the yen against the euro: the bounds held {np.sum(held)} of {len(held)} "
        "periods of 28 days",
        loc="left",
    )
    axes.set_title("Source: ECB", loc="right", fontsize=9, color="#555555")
    axes.grid(alpha=0.25)
    save(figure, "forecast")
