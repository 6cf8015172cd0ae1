"""Reads a batch's ordinary records with the scanners, and leaves the rest to the careful reader."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from covstream.decode.cells import CellPool
from covstream.decode.formats import Formats
from covstream.decode.incoming import DOCUMENT, Incoming
from covstream.decode.json.values import Unusable
from covstream.decode.layout import Layout
from covstream.decode.record_rows import RecordRows
from covstream.decode.scanning.labels import Labels
from covstream.decode.scanning.reader import ScannedReader

_MOST_SCANNERS, _NEW_A_BATCH = 16, 2


class Bulk:
    """Keeps a reader for each way that values have lately started: bare, framed or enveloped."""

    def __init__(self, layout: Layout, formats: Formats) -> None:
        self._layout, self._formats = layout, formats
        self._readers = {b"": self._reader(b"", b"")}

    def read(self, records: Incoming, pool: CellPool) -> Iterator[RecordRows]:
        """Raises TryLater while the registry is out."""
        offered, taken = records.waiting(DOCUMENT), Counter[bytes]()
        for prefix in self._prefixes(records):
            if (reader := self._readers[prefix]) and (runs := reader.read(records, offered, pool)):
                yield runs
                taken[prefix] = len(offered) - len(offered := records.waiting(DOCUMENT))
                if not len(offered):
                    break
        # The most useful go first next time, and the least make way for new ones.
        self._readers = dict(sorted(self._readers.items(), key=lambda item: -taken[item[0]]))

    def _prefixes(self, records: Incoming) -> Iterator[bytes]:
        """The known prefixes, and then new ones from the records that those have left."""
        yield from list(self._readers)
        new = 0
        for i in records.waiting(DOCUMENT).tolist():
            if records.kinds[i] != DOCUMENT:
                continue
            with suppress(Unusable):  # the schema may be known by the next batch
                frame, opening = self._formats.start_of(records.values.item(i))
                if frame + opening in self._readers:
                    continue
                reader = self._reader(frame, opening)
                if len(self._readers) == _MOST_SCANNERS:
                    self._readers.popitem()
                self._readers = {frame + opening: reader} | self._readers
                yield frame + opening
            if (new := new + 1) == _NEW_A_BATCH:
                return

    def _reader(self, frame: bytes, opening: bytes) -> ScannedReader | None:
        try:
            labels = Labels(self._layout)
            scanner = self._formats.named(frame).scanner(labels, frame, opening)
        except ValueError:
            return None
        return ScannedReader(self._layout, labels, scanner)
