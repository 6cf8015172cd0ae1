import io

import numpy as np
from rich.console import Console

from covstream.client import Snapshot
from covstream.local import feeds
from covstream.records.messages import Batch
from covstream.settings import load_settings
from covstream.steps.offline import Pipeline
from covstream.view.demo import TruthBoard


def test_the_synthetic_streams_meet_their_truth_and_the_change_is_flagged(monkeypatch):
    monkeypatch.setattr("time.time_ns", lambda: 1_800_000_000 * 10**9)
    settings = load_settings(features=feeds.FEATURES, window=feeds.WINDOW_MS, future_allowance="1h")
    feed, pipeline = feeds.SyntheticFeed(settings), Pipeline(settings)
    board = TruthBoard(feeds.truth, feeds.CHANGING, "the story")
    for seconds in 12, 12.4, 22:
        _, keys, values, _, headers, times = map(list, zip(*feed.due(seconds), strict=True))
        assert not pipeline.feed(Batch(keys, values, np.array(times), headers))
        board.add([Snapshot.from_json(value) for value in pipeline.snapshots()], seconds)
        assert len(board.snapshots) == 4
        for stream, snapshot in board.snapshots.items():
            truth = feeds.truth(stream, snapshot.n)
            np.testing.assert_allclose(snapshot.covariance, truth, atol=0.08)
    assert board.snapshots[feeds.CHANGING].window.correlation[0, 1] < -0.55
    assert board.status() == "22 s: 44,000 rows, 2,000 rows/s"

    console = Console(file=io.StringIO(), width=1000, color_system=None)
    console.print(board.picture(80, 21))
    lines = console.file.getvalue().splitlines()
    assert any(line.startswith("Drift flags on `changing`: 12 s") for line in lines)
    assert len(lines) <= 21
    assert max(map(len, lines)) <= 80
