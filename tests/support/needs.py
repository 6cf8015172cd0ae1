"""Things a test needs from outside: it skips without them, or fails when CI=true."""

import os
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def lacking(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        lacking(f"needs the public data set {name} in ../shared/data")
    return path


def tool(name, remedy):
    folders = [str(ROOT / ".tools"), str(Path(sys.executable).parent), *os.get_exec_path()]
    return shutil.which(name, path=os.pathsep.join(folders)) or lacking(f"needs {name}: {remedy}")
