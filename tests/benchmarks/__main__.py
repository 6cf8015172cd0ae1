"""Runs benchmarks on one broker, and prints a table of medians and spread."""

import argparse
import statistics
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from covstream.steps.offline import warm_up
from tests.benchmarks import kernels, live, throughput
from tests.benchmarks.bench import Bench
from tests.support.broker import new_broker

BENCHMARKS = {
    "kernels": kernels.kernels,
    "memory": kernels.memory,
    "throughput": throughput.throughput,
    "latency": live.latency,
    "recovery": live.recovery,
    "soak": live.soak,
}


def plot(bench, path):
    names = [*throughput.PEER_RATES.values(), throughput.STANDARD]
    names.sort(key=lambda name: statistics.median(bench.samples[name]))
    figure = Figure(figsize=(7, 2.4), layout="constrained")
    axes = figure.subplots()
    for name in names:
        rates, label = [rate / 1000 for rate in bench.samples[name]], name.partition(",")[0]
        middle = statistics.median(rates)
        colour = "#2563eb" if name == throughput.STANDARD else "#9ca3af"
        axes.barh(label, middle, xerr=[[middle - min(rates)], [max(rates) - middle]], color=colour)
        axes.annotate(f"  {middle:,.0f}", (max(rates), label), va="center")
    axes.set(xlabel="thousand rows a second (median, least and most)", xmargin=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; by default, all")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--plot", type=Path, help="where to draw the throughput of the contenders")
    args = parser.parse_args()
    chosen = [BENCHMARKS[name] for name in args.names or BENCHMARKS]
    warm_up()
    quick_deletion = {"log.segment.delete.delay.ms": "1000"}  # to spare the disk
    with new_broker(properties=quick_deletion) as broker, tempfile.TemporaryDirectory() as folder:
        bench = Bench(broker, Path(folder), args.repeats)
        try:
            for benchmark in chosen:
                benchmark(bench)
        finally:
            print(bench.table())
            if args.plot:
                plot(bench, args.plot)


if __name__ == "__main__":
    main()
