"""Drives the decoder, with and without its scanners."""

from itertools import islice

import numpy as np

from covstream.decode.decoder import Decoder
from covstream.decode.incoming import DOCUMENT, DONE
from covstream.records.messages import Batch
from covstream.settings import load_settings

NOW = 1_800_000_000_000


def batch_of(values, keys=None, headers=None, topics=None):
    """Each record has a timestamp of its own."""
    count = len(values)
    keys, headers = keys or [b"k"] * count, headers or [None] * count
    return Batch(keys, list(values), NOW - np.arange(count), headers, topics)


class Readers:
    """A decoder, a twin with only the careful reader, and how many records the scanners took."""

    def __init__(self, **settings):
        settings = load_settings(**settings)
        self.quick, self.careful = Decoder(settings), Decoder(settings)
        self.careful._bulk.read = lambda records, pool: []
        self.scanned, self._taken, read = 0, set(), self.quick._bulk.read

        def counted(records, pool):
            waiting = set(records.waiting(DOCUMENT).tolist())
            parts = list(read(records, pool))
            self._taken = waiting - set(records.waiting(DOCUMENT).tolist())
            self.scanned += len(self._taken)
            if self._only_scan:
                records.kinds[:] = DONE
            return parts

        self.quick._bulk.read, self._only_scan = counted, False

    def decode(self, values, keys=None, headers=None, topics=None):
        """What the batch holds, having checked that both decoders say the same."""
        self._only_scan, batch = False, batch_of(values, keys, headers, topics)
        decoded = self.quick.decode(batch, NOW)
        compare(values, decoded, self.careful.decode(batch, NOW))
        return decoded

    def check_scanned(self, values, keys):
        """Several times quicker, as it spends no care on the records that the scanners leave."""
        self._only_scan = True
        decoded = self.quick.decode(batch_of(values, keys), NOW)
        taken = [value if i in self._taken else None for i, value in enumerate(values)]
        decoded.tombstones += taken.count(None)
        compare(values, decoded, self.careful.decode(batch_of(taken, keys), NOW))


def compare(values, decoded, reference):
    got, expected = contents(decoded), contents(reference)
    if got != expected:
        differing = sorted({*got} ^ {*expected}, key=lambda entry: -entry[1])[:4]
        raise AssertionError(f"{differing}: {[values[entry[1]] for entry in differing[:1]]}")


def named_rows(decoded):
    """Each row of discovered features, as a dict."""
    names = [name.decode() for name in decoded.names.tolist()]
    cells = iter(zip(decoded.cells.features.tolist(), decoded.cells.values.tolist(), strict=True))
    return [{names[k]: v for k, v in islice(cells, size)} for size in decoded.cells.sizes.tolist()]


def contents(decoded):
    """All that was decoded, however its rows are cut into runs. The second item is the record."""
    runs = np.repeat(np.arange(len(decoded.counts)), decoded.counts)
    rows = np.where(np.isnan(decoded.rows), np.inf, decoded.rows).tolist()
    readings = decoded.readings
    if decoded.names is not None:
        rows = [sorted(row.items()) for row in named_rows(decoded)]
        readings = readings._replace(features=decoded.names[readings.features])
    labels = decoded.positions, decoded.event_times, decoded.timestamps
    columns = [*(label[runs].tolist() for label in labels), decoded.keys[runs].tolist()]
    readings = [column.tolist() for column in reversed(readings)]
    counts = decoded.other_series, decoded.empty_readings, decoded.tombstones
    return [
        *(("row", *row) for row in zip(*columns, map(tuple, rows), strict=True)),
        *(("reading", *reading) for reading in zip(*readings, strict=True)),
        *(("rejection", *rejection) for rejection in decoded.rejections),
        ("counts", -1, *counts, decoded.unmatched, decoded.other_messages),
    ]
