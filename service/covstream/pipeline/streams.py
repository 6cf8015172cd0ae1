"""The state of a partition's streams, by number. Each lives in the table for its width."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import filterfalse

import numpy as np

from covstream.estimators.estimator import Fields
from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Flags, Ints
from covstream.pipeline.columns import rearranged
from covstream.pipeline.numbers import NONE, StreamNumbers
from covstream.pipeline.table import Effects, Table
from covstream.records.delta import Delta
from covstream.records.envelope import Corrupt
from covstream.records.pieces import Features, Pieces
from covstream.records.watermarks import LowWatermark
from covstream.settings import Settings
from covstream.stats.selection import Selection

# Equal lists of features are told by their hashes, so that no Python runs for each piece.
_HOME = np.dtype([("width", "i8"), ("slot", "i8"), ("features", "i8")])


class Streams:
    """A stream's features are in the order of the settings' list, and any others by name."""

    def __init__(self, settings: Settings, blocks: int) -> None:
        self.numbers = StreamNumbers()
        self.tables: dict[int, Table] = {}
        self._settings, self._blocks = settings, blocks
        self._ranks = {name: rank for rank, name in enumerate(settings.features)}
        self._homes = np.zeros(0, _HOME)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.tables.values())

    def features(self, number: int) -> Features:
        table, slot = self._home(number)
        return table.features[slot]

    def in_order(self, names: Collection[str]) -> Features:
        """These names as a stream has them. Under a fixed list, it has the list's too."""
        listed, others = self._settings.features, set(names) - self._ranks.keys()
        if self._settings.features_vary:
            listed = tuple(sorted(self._ranks.keys() & names, key=self._ranks.__getitem__))
        return (*listed, *sorted(others)) if others else listed

    def open(self, key: bytes, features: Features, sections: Mapping[str, bytes]) -> int:
        """The number of a new stream with this state, which may be none. Raises Corrupt."""
        number = self.numbers.add(key)
        if number >= len(self._homes):
            self._homes = lengthened(self._homes, 2 * number + 16)
        try:
            self._move_in(number, features, sections)
        except (ValueError, IndexError) as error:
            self.remove(number)
            raise Corrupt(f"it does not hold {len(features)} features: {error}") from None
        return number

    def remove(self, number: int) -> None:
        self._move_out(*self._home(number))
        self.numbers.remove(number)

    def save(self, number: int) -> tuple[Features, dict[str, bytes]]:
        table, slot = self._home(number)
        return table.features[slot], table.save(slot)

    def change_features(self, number: int, features: Features) -> None:
        """A feature that stays keeps its history, and an added one has none."""
        table, slot = self._home(number)
        if features != table.features[slot]:
            sections = table.save(slot, Selection.between(table.features[slot], features))
            self._move_out(table, slot)
            self._move_in(number, features, sections)

    def new_features(self, numbers: Ints, delta: Delta) -> dict[int, list[str]]:
        """By stream, the features that the pieces of these streams add, in the order they came."""
        pieces = np.flatnonzero((numbers != NONE) & self._differ(numbers, delta))
        if not len(pieces):
            return {}
        numbers, lists = numbers[pieces], delta.pieces.headers["features"][pieces]
        which, pairs = self._pairs(numbers, lists, delta)
        added = [tuple(filterfalse(set(own).__contains__, sent)) for sent, own in pairs]
        found: dict[int, dict[str, None]] = defaultdict(dict)
        for i in np.flatnonzero(np.array(list(map(bool, added)))[which]).tolist():
            found[int(numbers[i])] |= dict.fromkeys(added[which[i]])
        return {number: list(names) for number, names in found.items()}

    def add(self, numbers: Ints, delta: Delta, effects: Effects, only: str | None = None) -> None:
        """Merge piece i into stream `numbers[i]`, or nowhere for NONE."""
        differ = self._differ(numbers, delta)
        for table, chosen, slots in self._by_table(numbers):
            pieces = delta.pieces if len(chosen) == len(numbers) else delta.pieces.select(chosen)
            pieces.headers["stream"] = slots
            if differ[chosen].any():
                pieces = self._rearranged(pieces, numbers[chosen], delta, effects)
            table.add(pieces, delta, only)
            table.collect(effects)

    def advance(self, watermark: LowWatermark, moving: Flags, effects: Effects) -> None:
        """Bring the streams that are `moving` up to the watermark."""
        for table in self.tables.values():
            table.advance(watermark, moving, effects)
            table.collect(effects)

    def finish(self, before: int | None, effects: Effects) -> None:
        """As `Table.finish`."""
        for table in self.tables.values():
            table.finish(before, effects)
            table.collect(effects)

    def retire(self, numbers: Ints) -> None:
        """Drop the features of these streams that the estimators have given up."""
        for table, _, slots in list(self._by_table(numbers)):
            for number, kept in table.retired(slots).items():
                self.change_features(number, kept)

    def describe(self, numbers: Ints, effects: Effects) -> Iterator[tuple[int, Features, Fields]]:
        """What each of these streams' snapshots is to say, in the same order."""
        found: dict[int, tuple[int, Features, Fields]] = {}
        for table, chosen, slots in self._by_table(numbers):
            features = map(table.features.__getitem__, slots.tolist())
            described = zip(numbers[chosen].tolist(), features, table.describe(slots), strict=True)
            found |= dict(zip(chosen.tolist(), described, strict=True))
            table.collect(effects)
        return map(found.__getitem__, range(len(numbers)))

    def _home(self, number: int) -> tuple[Table, int]:
        width, slot, _ = self._homes[number].item()
        return self.tables[width], slot

    def _move_in(self, number: int, features: Features, sections: Mapping[str, bytes]) -> None:
        if (p := len(features)) not in self.tables:
            self.tables[p] = Table(self._settings, p, self._blocks)
        slot = self.tables[p].open(number, self.numbers.key(number), features)
        self._homes[number] = p, slot, hash(features)
        if sections:
            self.tables[p].load(slot, sections)

    def _move_out(self, table: Table, slot: int) -> None:
        table.close(slot)
        if not len(table):
            del self.tables[table.p]

    def _by_table(self, numbers: Ints) -> Iterator[tuple[Table, Ints, Ints]]:
        """Each table that has some of these streams, which those are, and their slots."""
        if len(known := np.flatnonzero(numbers != NONE)):
            widths, slots = (self._homes[name][numbers[known]] for name in ("width", "slot"))
            if len(self.tables) == 1:
                yield self.tables[widths[0]], known, slots
                return
            for width in np.unique(widths).tolist():
                yield self.tables[width], known[widths == width], slots[widths == width]

    def _differ(self, numbers: Ints, delta: Delta) -> Flags:
        """Which pieces do not have the very features of their streams."""
        sent = np.array(list(map(hash, delta.features)), np.int64)[delta.pieces.headers["features"]]
        return np.asarray(sent != (self._homes["features"][numbers] if len(self._homes) else 0))

    def _pairs(
        self, numbers: Ints, lists: Ints, delta: Delta
    ) -> tuple[Ints, list[tuple[Features, Features]]]:
        """Which pair each piece has, of the distinct pairs of its features and its stream's."""
        both = self._homes["features"][numbers] + lists
        _, firsts, which = np.unique(both, return_index=True, return_inverse=True)
        examples = zip(lists[firsts].tolist(), numbers[firsts].tolist(), strict=True)
        return which, [(delta.features[i], self.features(number)) for i, number in examples]

    def _rearranged(self, pieces: Pieces, numbers: Ints, delta: Delta, effects: Effects) -> Pieces:
        which, pairs = self._pairs(numbers, pieces.headers["features"], delta)
        sources = np.array([Selection.between(*pair).features for pair in pairs])
        widths = np.array([len(sent) for sent, _ in pairs])
        pieces, surplus = rearranged(pieces, which, sources, widths, list(delta.cut_for.values()))
        effects.counts["surplus_values"] += surplus
        return pieces
