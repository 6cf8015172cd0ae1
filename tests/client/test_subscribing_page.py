"""The figures in docs/reference/subscribing.md."""

import json
import re

import numpy as np
import pytest

from covstream.cli.main import main
from covstream.pipeline.snapshots import largest_snapshot
from covstream.settings import load_settings
from tests.support.needs import ROOT, shared_data
from tests.support.snapshots import snapshot_of

PAGE = (ROOT / "docs/reference/subscribing.md").read_text()


def assert_rounded(shown, real):
    if isinstance(real, dict):
        assert list(shown) == list(real)
        for name in real:
            assert_rounded(shown[name], real[name])
    elif np.asarray(real).dtype == float:
        np.testing.assert_allclose(shown, real, rtol=1e-3)
    else:
        assert shown == real


def test_the_annotated_snapshot_is_real(capfd):
    flags = "--key-column", "origin", "--time-column", "time_hour", "--features", "temp,dewp"
    assert main(["compute", str(shared_data("weather.csv")), *flags]) == 0
    real = next(line for line in capfd.readouterr().out.splitlines() if '"EWR"' in line)
    shown = re.sub("//.*", "", PAGE.split("```jsonc")[1].split("```")[0])
    assert_rounded(json.loads(shown), json.loads(real))


EVERYTHING = {"incomplete_rows": "pairwise", "window": "1h", "half_life": "1h", "forecast": "1h"}


@pytest.mark.parametrize(("settings", "matrices"), [({}, 4), (EVERYTHING, 2 * 5 + 2 + 6)])
def test_the_rule_for_a_snapshots_size_is_the_workers(settings, matrices):
    largest = largest_snapshot(load_settings(features=250, **settings))
    assert largest == pytest.approx(matrices * 25 * 250**2, rel=0.02)
    assert f" {largest / 1e6:.0f} MB" in PAGE


def test_a_real_snapshot_with_everything_on_comes_near_the_rule_and_stays_within_it():
    rows = np.random.default_rng(0).normal(size=(1500, 20)) * 1e-9
    settings = EVERYTHING | {"window": "600s", "forecast": "10s"}
    snapshot = snapshot_of(rows, **settings)
    assert all(json.loads(snapshot)[part]["bounds"] for part in ("window", "forecast"))
    assert 0.7 < len(snapshot) / (18 * 25 * 20**2) <= 1
