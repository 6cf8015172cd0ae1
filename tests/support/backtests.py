"""Series to forecast, and `compute --every` run over them."""

import contextlib
import io
import json
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from covstream.cli.main import main
from tests.support.needs import shared_data
from tests.support.weighted import Outcomes, outcomes

DAY = 86_400_000
MIXING = np.array([[1, 0.6, -0.3, 0], [0, 1, 0.5, 0], [0, 0, 1, 0.2], [0, 0, 0, 1]])


class Backtest(NamedTuple):
    """One stream's last `record`, and what became of its bounds."""

    record: dict
    covariances: Outcomes
    correlations: Outcomes


def backtest(path, period, flags, rows_by_stream):
    """Each stream's rows are a frame indexed by epoch ms, made without covstream."""
    flags = [*flags.split(), "--forecast", period, "--every", period, "--bounds", "off"]
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())) as out:
        assert main(["compute", str(path), *flags]) == 0
    snapshots = defaultdict(list)
    for snapshot in map(json.loads, out.buffer.getvalue().splitlines()):
        snapshots[snapshot["stream"]].append({"forecast": snapshot["forecast"]})
    return [
        Backtest(own[-1]["forecast"]["record"], *outcomes(own, rows_by_stream[stream]))
        for stream, own in snapshots.items()
    ]


def _epoch_ms(times):
    return pd.to_datetime(times, utc=True).dt.as_unit("ms").astype("int64")


def weather():
    path, features = shared_data("weather.csv"), ["temp", "dewp", "humid", "pressure"]
    table = pd.read_csv(path)
    table.index = _epoch_ms(table["time_hour"])
    rows = {origin: own[features].dropna() for origin, own in table.groupby("origin")}
    flags = f"--key-column origin --time-column time_hour --features {','.join(features)}"
    return backtest(path, "1d", flags, rows)


def euro_rates(currencies=None):
    path = shared_data("euro-rates.csv.gz")
    table = pd.read_csv(path).dropna(axis=1, how="all")
    rates = table.set_index(_epoch_ms(table.pop("Date"))).sort_index()[currencies or table.columns]
    flags = f"--stream euro --time-column Date --features {','.join(rates)} --sample 1d"
    flags += " --change log-return --incomplete-rows pairwise"
    return backtest(path, "28d", flags, {"euro": np.log(rates / rates.shift())})


def simulated(kind, folder, days=600, rows_a_day=24):
    rng, n = np.random.default_rng(0), days * rows_a_day
    day, rows = np.arange(n)[:, np.newaxis] // rows_a_day, rng.normal(size=(n, 4)) @ MIXING
    if kind == "Cauchy":
        rows = rng.standard_cauchy((n, 4)) @ MIXING
    elif kind == "regime-switching":  # every 60 days the scale jumps tenfold, and signs turn
        rows *= np.where(day // 60 % 2, [10, -10, 10, 10], 1)
    elif kind == "growing":
        rows *= 1.03**day
    frame = pd.DataFrame(rows, 1_500_000_000_000 // DAY * DAY + np.arange(n) * DAY // rows_a_day)
    frame.add_prefix("x").to_csv(path := folder / f"{kind}.csv", index_label="time")
    return backtest(path, "1d", f"--stream {kind} --time-column time", {kind: frame})


SIMULATED = ("Cauchy", "regime-switching", "growing")
