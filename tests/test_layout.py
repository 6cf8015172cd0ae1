"""Imports point one way: down the table in docs/methods/architecture.md."""

import ast
import re

from tests.support.needs import ROOT

SOURCE = ROOT / "service" / "covstream"


def storeys():
    """Each package's row in the table."""
    section = (
        (ROOT / "docs/methods/architecture.md")
        .read_text()
        .split("## The code")[1]
        .split("\n## ")[0]
    )
    rows = [re.findall(r"`(\w+)`", row) for row in re.findall(r"^\| (`.+?) \|", section, re.M)]
    return {package: storey for storey, row in enumerate(rows) for package in row}


def imports(path):
    """The parts of covstream that a module imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                if (prefix + alias.name).startswith("covstream."):
                    yield (prefix + alias.name).split(".")[1]


def test_the_table_has_every_package():
    assert set(storeys()) == {path.parent.name for path in SOURCE.glob("*/__init__.py")}


def test_a_package_imports_only_those_below_it():
    storey = storeys()
    upward = {
        (str(path.relative_to(SOURCE)), other)
        for package in storey
        for path in (SOURCE / package).rglob("*.py")
        for other in imports(path)
        if other != package and storey.get(other, len(storey)) <= storey[package]
    }
    assert not upward


def test_the_statistics_know_nothing_of_settings():
    for package in "stats", "kernels":
        for path in (SOURCE / package).glob("*.py"):
            assert "settings" not in set(imports(path)), path
