"""Coverage and width of `blocks` and window bounds, and the drift signal's level and power."""

from tests.study.report import write_table
from tests.study.streams import HELD_OUT, ORDINARY, measure_blocks, measure_power, measure_window

STREAMS, WINDOWS = 1000, 4000
LENGTHS = (200, 1000, 5000)
ENDS = (LENGTHS[0], LENGTHS[-1])
HARD = ("Student t3", "AR(1) 0.99", "GARCH", "drifting", *HELD_OUT)
DEALT = ("AR(1) 0.5", "GARCH", "drifting")
IN_ORDER, OVER_PARTITIONS = ("bursts", "one gulp"), ("partitions", "dealt backlog")
WINDOW_KINDS = ("Gaussian", "AR(1) 0.9", "AR(1) 0.99")
# Rows in each pane, oldest first. The last pane is open, and the one before it is tested.
PANES = {
    "100 each": [100] * 29 + [50],
    "10 each": [10] * 29 + [5],
    "100, but 5 in the tested one": [100] * 28 + [5, 50],
    "10, but 300 in the tested one": [10] * 28 + [300, 5],
}
EVEN = ("100 each", "10 each")


def measure(kind, t, arrivals, alpha=0.05):
    return [measure_blocks(kind, t, arrival, alpha, STREAMS) for arrival in arrivals]


def held(outcomes):
    """The least coverage and the greatest width, of the covariance and of the correlation."""
    parts = [o.covariance for o in outcomes], [o.correlation for o in outcomes]
    return " / ".join(
        f"{min(h.coverage for h in part):.3f} ({max(h.width for h in part):.2f})" for part in parts
    )


def warned(outcomes):
    return f"{max(outcome.warned for outcome in outcomes):.0%}"


def silent(outcomes):
    """The least coverages, and the greater share of misses with no warning."""
    covariance = min(o.covariance.coverage for o in outcomes)
    correlation = min(o.correlation.coverage for o in outcomes)
    share = max(max(o.covariance.silent, o.correlation.silent) for o in outcomes)
    return f"{covariance:.2f} / {correlation:.2f}, **{share:.1%}**"


def run():
    ends = [f"t = {t}" for t in ENDS]
    rows = []
    for kind in ORDINARY:
        found = [measure(kind, t, IN_ORDER) for t in ENDS]
        rows.append([kind, *map(held, found), ", ".join(map(warned, found))])
    write_table("bounds", "blocks", ["data", *ends, "streams warned"], rows)

    rows = [
        [alpha, *(held(measure("exponential", t, ["bursts"], alpha)) for t in ENDS)]
        for alpha in (0.01, 0.2)
    ]
    write_table("bounds", "alphas", ["alpha", *ends], rows)

    rows = [[kind, *(silent(measure(kind, t, IN_ORDER)) for t in LENGTHS)] for kind in HARD]
    rows += [
        [f"{kind}, dealt", *(silent(measure(kind, t, OVER_PARTITIONS)) for t in LENGTHS)]
        for kind in DEALT
    ]
    write_table("bounds", "short", ["data", *(f"t = {t}" for t in LENGTHS)], rows)
    run_windows()


def run_windows():
    found = {
        name: [measure_window(kind, panes, WINDOWS) for kind in WINDOW_KINDS]
        for name, panes in PANES.items()
    }
    header = ["rows in a pane", *WINDOW_KINDS]
    rows = [[name, *(silent([o]) for o, _ in found[name])] for name in EVEN]
    write_table("windows", "window", header, rows)
    rows = [[name, *(f"{rate:.3f}" for _, rate in measured)] for name, measured in found.items()]
    write_table("windows", "level", header, rows)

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
    write_table("windows", "power", ["change", *(f"{size} rows a pane" for size in sizes)], rows)
