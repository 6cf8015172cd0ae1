"""Every stream's covariance from a CSV file, in pandas. Prints that of stream s0."""

import sys

import pandas as pd

covariances = pd.read_csv(sys.argv[1]).groupby("sensor").cov()
print(covariances.loc["s0"].to_numpy().tolist())
