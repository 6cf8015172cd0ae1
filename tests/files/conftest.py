from types import SimpleNamespace

import numpy as np
import pytest

from covstream.files.options import FileOptions
from covstream.files.source import Source
from covstream.settings import NAMES, load_settings


@pytest.fixture
def read(tmp_path):
    def read(content, features=None, settings=None, **options):
        """`content` is that of one file, or a list of paths."""
        name, notes = options.pop("name", "data.csv"), []
        arguments = content if isinstance(content, list) else [name]
        if arguments is not content and name != "-":
            arguments = [str(path := tmp_path / name)]
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        own = {name: options.pop(name) for name in list(options) if name in NAMES}
        settings = load_settings(features=features, **own, **settings or {})
        with Source(arguments, settings, FileOptions(**options), notes.append) as source:
            chunks = list(source.chunks())
        return SimpleNamespace(
            features=source.features,
            keys=[key for chunk in chunks for key in chunk.keys],
            rows=np.concatenate([chunk.rows for chunk in chunks]),
            times=[t for c in chunks if c.event_times is not None for t in c.event_times.tolist()],
            series=[name for chunk in chunks if chunk.series for name in chunk.series.tolist()],
            lines=np.concatenate([chunk.lines for chunk in chunks]).tolist(),
            notes="\n".join(note.partition(": ")[2] for note in notes),
            remarks="\n".join(source.remarks()),
            summary=source.summary(),
        )

    return read
