"""The releases, from this repository's history."""

import compileall
import subprocess
import sys

from tests.support.needs import ROOT, lacking, tool

FIRST, SECOND = "b01d891", "2dd3be4"
_WARM_UP = """
try:
    import covstream.pipeline.offline as own
except ModuleNotFoundError:
    import covstream.steps.offline as own
own.warm_up()
print(own.__file__)
"""


def checkout(commit=FIRST):
    """Its files, kept among the tools so that its kernels are compiled only once."""
    folder = (ROOT / ".tools" / commit).resolve()
    if not folder.exists():
        archive = [tool("git", "install git"), "-C", ROOT, "archive", commit]
        done = subprocess.run(archive, capture_output=True)
        if done.returncode:
            lacking(f"needs commit {commit}: git fetch --unshallow")
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=done.stdout, check=True)
        # What an installation adds, and the release reads its version from.
        (installed := folder / "service/covstream-0.1.0.dist-info").mkdir()
        (installed / "METADATA").write_text("Name: covstream\nVersion: 0.1.0\n")
    return folder


def command_of(folder):
    """`covstream` from another checkout, on this environment's packages, with kernels compiled."""
    compileall.compile_dir(folder / "service", quiet=1)
    python = ["env", f"PYTHONPATH={folder / 'service'}", sys.executable]
    done = subprocess.run([*python, "-c", _WARM_UP], check=True, stdout=subprocess.PIPE, text=True)
    assert done.stdout.startswith(f"{folder}/service/"), f"{folder} is no checkout"
    return [*python, "-m", "covstream"]
