"""What every benchmark runs on: one broker, the peers, and a table of results."""

import os
import shutil
import statistics
import subprocess
import sys
import traceback
from collections import defaultdict
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tests.support.application import Application
from tests.support.needs import ROOT
from tests.support.release import command_of

PEERS = Path(__file__).parent / "peers"


@cache
def peer_python():
    """The peers' own environment, since they pin other versions of the Kafka client."""
    folder = ROOT / ".tools" / "peers"
    if not (folder / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = ["-m", "pip", "install", "--quiet", "--requirement", PEERS / "requirements.txt"]
    subprocess.run([folder / "bin" / "python", *install], check=True)
    return folder / "bin" / "python"


def printed_number(*command):
    return float(subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout)


class Bench:
    def __init__(self, broker, folder, options):
        self.broker, self.folder, self.options = broker, folder, options
        self.repeats = options.repeats
        self.other_command = options.against and command_of(options.against.resolve())
        self.samples = defaultdict(list)
        self.failures = []

    @contextmanager
    def app(self, **settings):
        """An application with default settings and 16 features. Its topics go with it."""
        app = Application(self.broker.address, self.folder, **{"features": 16} | settings)
        for name in {"partitions", "snapshot_interval_ms"} - settings.keys():
            del app.settings[name]
        try:
            yield app
        finally:
            app.close()
            own = [name for name in app.admin.list_topics().topics if app.id in name]
            for deletion in app.admin.delete_topics(own).values() if own else ():
                deletion.result()

    def record(self, name, value):
        self.samples[name].append(value)
        print(f"{name}: {_figure(value)}", file=sys.stderr, flush=True)

    @contextmanager
    def attempt(self, name):
        """A case that fails gives no figure, and fails the run only once the others are done."""
        try:
            yield
        except Exception:
            traceback.print_exc()
            self.failures.append(name)

    def cache(self, topic):
        """Bring the topic's files into the page cache, so that no contender waits for the disk."""
        for segment in self.broker.data_dir.glob(f"kafka-data/{topic}-*/*.log"):
            with segment.open("rb") as source, Path(os.devnull).open("wb") as nowhere:
                shutil.copyfileobj(source, nowhere, 1 << 20)

    def table(self):
        lines = ["| measure | median | least | most |", "|---|---|---|---|"]
        for name, values in self.samples.items():
            figures = map(_figure, (statistics.median(values), min(values), max(values)))
            lines.append(f"| {name} | {' | '.join(figures)} |")
        return "\n".join(lines)


def _figure(value):
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"
