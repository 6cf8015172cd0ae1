"""Drives the decoder, with and without its scanners."""

import numpy as np

from covstream.decode.decoder import Decoder
from covstream.decode.incoming import DONE
from covstream.records.messages import Batch
from covstream.settings import load_settings

NOW = 1_800_000_000_000


def batch_of(values, keys=None):
    """Each record has a timestamp of its own."""
    count = len(values)
    return Batch(keys or [b"k"] * count, list(values), NOW - np.arange(count), [None] * count)


class Readers:
    """A decoder, a twin with only the careful reader, and how many records the scanners took."""

    def __init__(self, **settings):
        settings = load_settings(**settings)
        self.quick, self.careful = Decoder(settings), Decoder(settings)
        self.careful._bulk.read = lambda records: []
        self.scanned, self._taken, read = 0, set(), self.quick._bulk.read

        def counted(records):
            parts = list(read(records))
            self._taken = {i for runs in parts for i in runs.positions.tolist()}
            self.scanned += len(self._taken)
            if self._only_scan:
                records.kinds[:] = DONE
            return parts

        self.quick._bulk.read, self._only_scan = counted, False

    def decode(self, values, keys=None):
        """What the batch holds, having checked that both decoders say the same."""
        self._only_scan = False
        decoded = self.quick.decode(batch_of(values, keys), NOW)
        compare(values, decoded, self.careful.decode(batch_of(values, keys), NOW))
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


def contents(decoded):
    """All that was decoded, however its rows are cut into runs. The second item is the record."""
    runs = np.repeat(np.arange(len(decoded.counts)), decoded.counts)
    rows = np.where(np.isnan(decoded.rows), np.inf, decoded.rows)
    labels = decoded.positions, decoded.event_times, decoded.timestamps
    columns = [*(label[runs].tolist() for label in labels), decoded.keys[runs].tolist()]
    readings = [column.tolist() for column in reversed(decoded.readings)]
    counts = decoded.other_series, decoded.empty_readings, decoded.tombstones
    return [
        *(("row", *row) for row in zip(*columns, map(tuple, rows.tolist()), strict=True)),
        *(("reading", *reading) for reading in zip(*readings, strict=True)),
        *(("rejection", *rejection) for rejection in decoded.rejections),
        ("counts", -1, *counts),
    ]
