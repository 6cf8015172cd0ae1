"""The whole image, built by buildah on a Debian base that mmdebstrap makes."""

import json
import os
import ssl
import subprocess

import numpy as np
import psutil
import pytest

from covstream import __version__
from covstream.local.broker import free_port
from tests.deploy.probes import await_answer
from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import ROOT, lacking, tool

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]
REMEDY = "run .ci/long-tools"


def test_the_image_builds_and_its_worker_counts_rows(app, start, tmp_path):
    if os.geteuid() != 0:
        lacking("needs root, to build in a chroot")
    buildah = [tool("buildah", REMEDY), "--storage-driver=vfs"]
    buildah += [f"--root={tmp_path / 'images'}", f"--runroot={tmp_path / 'running'}"]

    def run(*arguments):
        done = subprocess.run([*buildah, *arguments], stdout=subprocess.PIPE, text=True, check=True)
        return done.stdout.strip()

    system = tmp_path / "base.tar"
    debian = "--variant=minbase", "--include=python3-pip,python3-venv", "bookworm"
    subprocess.run([tool("mmdebstrap", REMEDY), "--quiet", *debian, system], check=True)
    run("add", "--quiet", empty := run("from", "scratch"), system, "/")
    run("config", "--env=PATH=/usr/bin:/bin", empty)
    base = run("commit", "--quiet", "--rm", empty)
    # A package index may be behind a proxy that only this machine's bundle vouches for.
    bundle = f"{ssl.get_default_verify_paths().cafile}:/etc/ssl/certs/ca-certificates.crt:ro"
    options = "--isolation=chroot", "--pull-never", f"--volume={bundle}", f"--build-arg=BASE={base}"
    run("build", *options, f"--iidfile={tmp_path / 'id'}", ROOT)
    image = (tmp_path / "id").read_text().removeprefix("sha256:")
    config = json.loads(run("inspect", "--type=image", image))["OCIv1"]["config"]
    container = run("from", "--pull-never", image)
    try:
        inside = "run", "--isolation=chroot"
        version = run(*inside, container, *config["Entrypoint"], "--version")
        assert version == f"covstream {__version__}"
        variables = app.environment(http_host="127.0.0.1", http_port=(port := free_port()))
        own = [f"--env={k}={v}" for k, v in variables.items() if k.startswith("COVSTREAM_")]
        own.append("--env=NUMBA_DEBUG_CACHE=1")
        running = start([*buildah, *inside, *own, container, *config["Entrypoint"], *config["Cmd"]])
        await_answer(running, port, "/readyz")
        rows = np.random.default_rng(0).normal(size=(200, 3)) + 1e9
        app.send(b"k", rows)
        assert relative_error(app.snapshot(b"k", 200)["covariance"], exact_covariance(rows)) < 1e-13

        descendants = psutil.Process(running.pid).children(recursive=True)
        (worker,) = (process for process in descendants if process.name() == "covstream")
        assert worker.uids().effective == 10001
        worker.terminate()
        assert running.wait() == 0
        assert "[cache] data loaded" in running.output()
        assert "[cache] data saved" not in running.output()
    finally:
        run("rm", "--all")
        run("rmi", "--all", "--force")
