"""The README's recipes, run as they are written, on real Kafka."""

import gzip
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.needs import ROOT, shared_data
from tests.support.readings import long_file, reference_rows
from tests.support.waiting import wait_for

RECIPES = {
    "prices": ("ticks", ["DT", "SYMBOL", "PRICE"], 60_000, 300_000, "log-return"),
    "sensors": ("traffic", ["timestamp", "sensor", "value"], 900_000, 1_800_000, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_gives_what_pandas_does(name, app, tmp_path):
    file, columns, *rules = RECIPES[name]
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    (recipe,) = (block for block in blocks if f"APPLICATION_ID={name} " in block)
    assert len(recipe.splitlines()) == 5
    path = tmp_path / f"{file}.csv"
    path.write_bytes(gzip.decompress(shared_data(f"{file}.csv.gz").read_bytes()))
    environment = os.environ | {"COVSTREAM_BOOTSTRAP_SERVERS": app.address}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = recipe.replace(f"APPLICATION_ID={name}", f"APPLICATION_ID={app.id}")
    features = re.search(r"FEATURES=(\S+)", recipe)[1].split(",")
    stream = re.search(r"STREAM=(\S+)", recipe)[1]
    # The file's last interval is still open.
    rows = reference_rows(long_file(path, *columns), features, *rules)[:-1]
    rows = rows.dropna(how="all" if "pairwise" in recipe else "any")

    with (shown := tmp_path / "shown").open("w") as output:
        options = {"cwd": tmp_path, "env": environment, "stdout": output, "process_group": 0}
        shell = subprocess.Popen(["bash", "-e", "-c", script], **options)
    try:
        snapshot = app.snapshot(stream.encode(), len(rows))
        np.testing.assert_allclose(snapshot["covariance"], rows.cov(), rtol=1e-11)
        wait_for(
            lambda: re.search(rf"{stream}\b.*\bn {len(rows)},", shown.read_text()), shown.read_text
        )
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
