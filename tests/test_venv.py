"""How `make` chooses its Python, among stand-ins that claim a version."""

import shutil
import subprocess
import sys

import pytest

from tests.support.needs import ROOT

STAND_IN = """#!{python}
import platform, sys
sys.version_info, sys.platform, platform.machine = {version}, {system!r}, lambda: "x86_64"
exec(sys.argv[2]) if sys.argv[1] == "-c" else print({name!r}, *sys.argv[1:])
"""


@pytest.fixture
def choose(tmp_path):
    def run(pythons, system="linux", **variables):
        for name, minor in pythons.items():
            facts = {"version": (3, minor), "system": system, "name": name}
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(STAND_IN.format(python=sys.executable, **facts))
            path.chmod(0o755)
        (tmp_path / "cat").symlink_to(shutil.which("cat"))
        variables |= {"PATH": str(tmp_path), "HOME": str(tmp_path)}
        options = {"cwd": tmp_path, "env": variables, "capture_output": True, "text": True}
        return subprocess.run([ROOT / ".ci/venv"], **options)

    return run


def test_an_old_default_and_the_environment_that_it_left_are_passed_over(choose):
    done = choose({"python3": 9, ".venv/bin/python": 9, ".venv/bin/pip": 9, "python3.12": 12})
    assert (done.returncode, done.stdout) == (0, "python3.12 -m venv --clear .venv\n")


def test_an_environment_that_suits_is_kept(choose):
    done = choose({"python3": 12, ".venv/bin/python": 11, ".venv/bin/pip": 11})
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize(
    ("pythons", "options"),
    [
        ({"python3": 9}, {}),
        ({"python3": 15}, {}),
        ({"python3": 12}, {"system": "darwin"}),
        ({"python3": 12, "old": 10}, {"PYTHON": "old"}),
    ],
)
def test_without_a_python_that_suits_it_says_which_do(choose, pythons, options):
    done = choose(pythons, **options)
    assert (done.returncode, done.stdout) == (1, "")
    assert "Python 3.11 to 3.14" in done.stderr
