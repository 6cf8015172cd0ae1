"""Streams whose faults are known, real and simulated, for the anomaly tests and the study."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.support.needs import shared_data

TRAINING_ROWS, FAULT_STARTS = 500, 160
"""Of the plant: the rows that come before each run, and the run's first faulty row."""
EURO_RATES = ["USD", "JPY", "GBP", "CHF", "SEK", "NOK", "CAD", "AUD"]


@cache
def plant():
    """Each run of the Tennessee Eastman process, after the training rows."""
    table = pd.read_csv(shared_data("plant.csv.gz"))
    runs = {name: run.drop(columns="run").to_numpy() for name, run in table.groupby("run")}
    training = runs.pop("train")
    return {name: np.vstack([training, run]) for name, run in runs.items()}


def weather():
    table = pd.read_csv(shared_data("weather.csv"))
    features = ["temp", "dewp", "humid", "pressure"]
    return [airport[features].to_numpy() for _, airport in table.groupby("origin")]


def traffic(sampled=True):
    """As SAMPLE=15m and FILL=30m make it, or else with a row for each time of a reading."""
    readings = pd.read_csv(shared_data("traffic.csv.gz"), parse_dates=["timestamp"])
    table = readings.pivot_table("value", "timestamp", "sensor", aggfunc="last")
    features = ["speed_6005", "occupancy_6005", "speed_t4013", "occupancy_t4013"]
    table = table[features].resample("15min").last() if sampled else table[features]
    filled = table.ffill(limit=2) if sampled else table
    return [filled[table.notna().any(axis=1)].to_numpy()]


def euro_returns():
    table = pd.read_csv(shared_data("euro-rates.csv.gz"), index_col=0).sort_index()
    return [np.diff(np.log(table[EURO_RATES].to_numpy()), axis=0)]


REAL = {"weather": weather, "traffic": traffic, "euro returns": euro_returns}


def correlated(rng, n, p=5, correlation=0.8):
    """Sensors of variance 1 that follow one common cause."""
    common, own = rng.normal(size=(n, 1)), rng.normal(size=(n, p))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own


def autocorrelated(rng, n, p=5, memory=0.9):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], correlated(rng, n, p), axis=0)


def heavy_tailed(rng, n, p=5):
    """Student's t with 3 degrees of freedom, scaled to variance 1."""
    return correlated(rng, n, p) / np.sqrt(rng.chisquare(3, size=(n, 1)))


def returns(rng, n, p=8):
    """Heavy-tailed, and with calm and wild spells."""
    volatility = np.exp(0.4 * autocorrelated(rng, n, 1, memory=0.98))
    return volatility * correlated(rng, n, p, 0.5) * np.sqrt(3 / rng.chisquare(5, size=(n, 1)))


HEALTHY = {
    "Gaussian": correlated,
    "skewed": lambda rng, n, p=5: np.exp(correlated(rng, n, p)),
    "heavy-tailed": heavy_tailed,
    "autocorrelated": autocorrelated,
    "shifted by 1e9": lambda rng, n, p=5: 1e9 + correlated(rng, n, p),
}


def with_a_sensor_that_leaves(rng, start, n, sensor, kind=correlated):
    """From `start` on, the sensor follows another machine of the same kind."""
    rows = kind(rng, n)
    rows[start:, sensor] = kind(rng, n)[start:, sensor]
    return rows


def with_a_drift(rng, start, n, sensor, kind=correlated):
    """From `start` on, the sensor gains one standard deviation every 1000 rows."""
    rows = kind(rng, n)
    rows[start:, sensor] += np.arange(n - start) / 1000
    return rows


def with_spikes(rng, n, size=6.0):
    """Returns, of which one is moved by `size` in every 200th row; and those rows."""
    rows, spiked = returns(rng, n), np.arange(1000, n, 200)
    moved = rng.integers(rows.shape[1], size=len(spiked))
    rows[spiked, moved] += size * rng.choice([-1, 1], len(spiked))
    return rows, spiked


def eventful(rng):
    """Three sensors: one is faulty from row 600, one silent from 900, and one stuck from 1100."""
    rows = correlated(rng, 1300, 3)
    rows[600:700, 1] += 8
    rows[900:1000, 2] = np.nan
    rows[1100:1200, 0] = 0.25
    return rows
