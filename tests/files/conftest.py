from types import SimpleNamespace

import numpy as np
import pytest

from covstream.files.options import FileOptions
from covstream.files.source import Source
from covstream.files.text import Text
from covstream.settings import load_settings


@pytest.fixture
def read(tmp_path):
    def read(content, features=None, encoding=None, name="data.csv", **options):
        path, notes = tmp_path / name, []
        if name != "-":
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with Text(name if name == "-" else str(path), encoding, notes.append) as text:
            source = Source(text, load_settings(features=features), FileOptions(**options))
            chunks = list(source.chunks())
        return SimpleNamespace(
            features=source.features,
            keys=[key for chunk in chunks for key in chunk.keys],
            rows=np.concatenate([chunk.rows for chunk in chunks]),
            times=[t for c in chunks if c.event_times is not None for t in c.event_times.tolist()],
            series=[name for chunk in chunks if chunk.series for name in chunk.series.tolist()],
            lines=np.concatenate([chunk.lines for chunk in chunks]).tolist(),
            notes="\n".join(notes),
            remarks="\n".join(source.remarks()),
            summary=source.summary(),
        )

    return read
