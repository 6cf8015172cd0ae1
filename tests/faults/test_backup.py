"""Exports that are taken while workers commit, checkpoint, come and go."""

from contextlib import ExitStack, closing

from tests.faults.conftest import NO_HURRY, QUICK_WORKER
from tests.support.application import Application


def test_an_export_under_load_goes_on_with_every_row_counted_once(app, load, tmp_path):
    exports = [tmp_path / f"export-{i}" for i in range(3)]
    app.settings["commit_interval_ms"] = 10
    with load:
        workers = [app.start_worker().ready(), app.start_worker()]
        for path, event in zip(
            exports, [workers[1].ready, workers[0].kill, app.start_worker], strict=True
        ):
            event()
            done = app.command("state", "export", path)
            assert done.returncode == 0, done.stderr
            load.advance()
    load.check()
    app.close()

    with ExitStack() as stack:
        for partitions, path in enumerate(exports, 1):
            own = {"partitions": partitions, "input_topics": app.topic("observations")}
            load.app = Application(app.address, tmp_path, **QUICK_WORKER, **own)
            stack.enter_context(closing(load.app))
            done = load.app.command("state", "import", path, **NO_HURRY)
            assert done.returncode == 0, done.stderr
            load.app.start_worker()
            load.check()
