"""Reruns experiments, and rewrites their tables and plots in docs/.

python -m tests.study [accuracy] [conformal] [bounds] [forecast] [anomalies] [runtime]
"""

import argparse
import importlib
import os
import sys

EXPERIMENTS = ("accuracy", "conformal", "bounds", "forecast", "anomalies", "runtime")

parser = argparse.ArgumentParser(prog="python -m tests.study")
parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; all by default")
names = parser.parse_args().names or EXPERIMENTS
if unknown := set(names) - set(EXPERIMENTS):
    parser.error(f"no experiment is called {unknown.pop()}")

# NumPy reads this on import. Numba's kernels use one thread, so BLAS gets one too.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
for name in names:
    print(f"running {name}", file=sys.stderr)
    importlib.import_module(f"tests.study.{name}").run()
