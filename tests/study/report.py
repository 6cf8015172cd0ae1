"""Puts the study's tables and plots into the docs."""

import io
import re

from matplotlib.figure import Figure
from PIL import Image

from tests.support.needs import ROOT

STYLES = {
    "Gram": {"color": "#d55e00", "marker": "s"},
    "Welford": {"color": "#0072b2", "marker": "o"},
    "CGL": {"color": "#009e73", "marker": "^"},
    "numpy.cov": {"color": "#555555", "marker": "x", "linestyle": "--"},
    "Welford as printed": {"color": "#cc79a7", "marker": "d", "linestyle": ":"},
}


def write_table(page, name, header, rows, note=""):
    """Print a table, and put it between its markers in the manual's PAGE.md."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|" + "---|" * len(header))
    table = "\n".join([*lines, "", note]).strip()
    print(table, end="\n\n", flush=True)
    (path,) = (ROOT / "docs").glob(f"*/{page}.md")
    marked = rf"(<!-- study: {name} -->\n).*?(<!-- end -->)"
    text, found = re.subn(marked, lambda m: f"{m[1]}{table}\n{m[2]}", path.read_text(), flags=re.S)
    assert found == 1, f"{path} has no place for the table {name}"
    path.write_text(text)


def panels(rows, columns):
    figure = Figure(figsize=(3.6 * columns, 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def plot(axes, x, curves, **labels):
    """One line for each named curve, on log axes unless `labels` says otherwise."""
    axes.set(**{"xscale": "log", "yscale": "log"} | labels)
    for name, y in curves.items():
        style = STYLES.get(name, {"marker": "o"})
        axes.plot(x, y, label=name, markersize=5, fillstyle="none", linewidth=1.2, **style)
    axes.grid(alpha=0.25)


def save(figure, name):
    """Write docs/images/NAME.png, with one legend for all panels and a small palette."""
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    named = {label: line for label, line in lines.items() if not label.startswith("_")}
    figure.legend(named.values(), named, loc="outside lower center", ncols=6, frameon=False)
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=90)
    path = ROOT / "docs" / "images" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    image = Image.open(drawn).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
