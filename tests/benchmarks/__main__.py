"""Runs benchmarks on one broker, and prints a table of medians and spread."""

import argparse
import compileall
import statistics
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from covstream.pipeline.offline import warm_up
from tests.benchmarks import (
    failover,
    files,
    kernels,
    live,
    memory_limit,
    page,
    scoring,
    throughput,
    wide,
)
from tests.benchmarks.bench import Bench
from tests.support.broker import new_broker
from tests.support.needs import ROOT

BENCHMARKS = {
    "kernels": kernels.kernels,
    "memory": kernels.memory,
    "memory-limit": memory_limit.memory_limit,
    "throughput": throughput.throughput,
    "scoring": scoring.scoring,
    "files": files.files,
    "first-run": files.first_run,
    "latency": live.latency,
    "light-latency": live.light_latency,
    "idle": live.idle,
    "recovery": live.recovery,
    "failover": failover.failover,
    "wide": wide.wide,
    "soak": live.soak,
    "first-paint": page.first_paint,
    "open-pages": page.open_pages,
}
CONTENDERS = {
    "": "covstream",
    "flink": "Flink",
    "kafka-streams": "Kafka Streams",
    "quix": "Quix Streams",
}


def plot(bench, path):
    figure = Figure(figsize=(8, 2.4), layout="constrained")
    shapes = {"flat objects": "", "with a key and a time field": "key-time"}
    both = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (title, shape) in zip(both, shapes.items(), strict=True):
        for peer, label in reversed(CONTENDERS.items()):
            case = "-".join(filter(None, (shape, peer))) or "standard"
            if rates := [rate / 1000 for rate in bench.samples.get(f"{case}, rows/s", ())]:
                middle = statistics.median(rates)
                spread = [[middle - min(rates)], [max(rates) - middle]]
                axes.barh(label, middle, xerr=spread, color="#9ca3af" if peer else "#2563eb")
                axes.annotate(f"  {middle:,.0f}", (max(rates), label), va="center")
        axes.set(title=title, xmargin=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("thousand rows a second (median, least and most)", fontsize="medium")
    figure.savefig(path, dpi=110)


def parse_options():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; by default, all")
    add("--repeats", type=int, default=5)
    add("--scale", type=float, default=1, help="multiplies the sizes of backlogs and files")
    add("--cases", nargs="+", choices=throughput.CASES, help="of throughput; by default, all")
    add("--against", type=Path, metavar="CHECKOUT", help="also run its worker and its `send`")
    add(
        "--with",
        dest="settings",
        nargs="+",
        action="append",
        default=[],
        metavar="SETTING=VALUE",
        help="also run the standard load with these, such as half_life=1h; repeatable",
    )
    add("--plot", type=Path, help="where to draw the throughput of the contenders")
    options = parser.parse_args()
    if unknown := set(options.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is named {unknown.pop()}")
    return options


def main():
    options = parse_options()
    compileall.compile_dir(ROOT / "service", quiet=1)  # as pip has done for the peers
    warm_up()
    quick_deletion = {"log.segment.delete.delay.ms": "1000"}  # to spare the disk
    with new_broker(properties=quick_deletion) as broker, tempfile.TemporaryDirectory() as folder:
        bench = Bench(broker, Path(folder), options)
        try:
            for name in options.names or BENCHMARKS:
                with bench.attempt(name):
                    BENCHMARKS[name](bench)
        finally:
            print(bench.table())
            if options.plot:
                plot(bench, options.plot)
    if bench.failures:
        raise SystemExit(f"these failed: {', '.join(bench.failures)}")


if __name__ == "__main__":
    main()
