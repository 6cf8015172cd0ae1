"""Which new streams a partition takes, and how far its streams may grow with new features.

Both depend on the room that is left, which a replay cannot know. So a new stream is committed with
its first checkpoint, and a new limit on features with the partition's progress.
"""

from bisect import bisect_right

from covstream.kernels.jit import Ints
from covstream.notices import warn_once
from covstream.pipeline.budget import Room
from covstream.pipeline.streams import Streams
from covstream.records.delta import Delta
from covstream.records.messages import stream_name
from covstream.records.pieces import Features
from covstream.settings import MAX_FEATURES, PREFIX, Settings


class Admission:
    def __init__(self, settings: Settings, streams: Streams, widths: list[tuple[int, int]]) -> None:
        self._widest = settings.max_features if settings.feature_pattern else MAX_FEATURES
        self._settings, self._streams, self._widths = settings, streams, list(widths)

    def new_streams(
        self, delta: Delta, unknown: Ints, room: Room
    ) -> tuple[dict[bytes, Features], Room]:
        """The streams to open for these pieces, each with its first features; and what is left."""
        admitted: dict[bytes, Features] = {}
        lists = [self._streams.in_order(names[: self._widest]) for names in delta.features]
        firsts = delta.pieces.headers["features"][unknown].tolist()
        spare, reason = room.bytes, room.reason
        for key, i in zip(delta.keys[unknown].tolist(), firsts, strict=True):
            if len(admitted) >= room.streams:
                break
            if key in admitted:
                continue
            if (size := room.size_of(p := len(lists[i]))) <= max(spare, 0):
                admitted[key], spare = lists[i], spare - size
            else:
                reason = f"this worker's memory is full: {room.remedy(p)}"
                warn_once(self._settings, "memory for streams", f"a stream is refused, as {reason}")
        return admitted, room._replace(bytes=spare, reason=reason)

    def widths(self, replay_from: int) -> list[tuple[int, int]]:
        """What `Progress.widths` is to hold."""
        del self._widths[: max(self._index(replay_from), 0)]
        return list(self._widths)

    def decide(self, wanted: dict[int, list[str]], offset: int, room: Room) -> bool:
        """Set the limit for the delta at this offset. Returns whether it has changed."""
        widths = [(len(self._streams.features(n)), len(new)) for n, new in wanted.items()]

        def cost(most: int) -> int:
            growing = ((p, min(p + new, most)) for p, new in widths if p < most)
            return sum(room.size_of(after) - room.size_of(before) for before, after in growing)

        most = self._widest
        while cost(most) > max(room.bytes, 0):
            most = most * 3 // 4
        if most < self._widest:
            p = min(max(map(sum, widths)), self._widest)
            message = f"new features are left out for lack of memory: {room.remedy(p)}"
            warn_once(self._settings, "memory for features", message)
        if has_changed := not self._widths or self._widths[-1][1] != most:
            self._widths.append((offset, most))
        return has_changed

    def grow(self, wanted: dict[int, list[str]], offset: int) -> None:
        """Give each stream as many of its new features as the limit at this offset allows."""
        most = self._widths[i][1] if (i := self._index(offset)) >= 0 else self._widest
        for number, new in wanted.items():
            own = self._streams.features(number)
            if taken := new[: max(most - len(own), 0)]:
                self._streams.change_features(number, self._streams.in_order([*own, *taken]))
            if len(own) + len(new) > most == self._widest:
                self._warn_of_surplus(number, new[len(taken)])

    def _index(self, offset: int) -> int:
        return bisect_right(self._widths, offset, key=lambda change: change[0]) - 1

    def _warn_of_surplus(self, number: int, name: str) -> None:
        stream = stream_name(self._streams.numbers.key(number))
        message = (
            f"stream {stream} has {PREFIX}MAX_FEATURES={self._widest} features, so the values of "
            f"{name!r} and of any other new one are left out, and counted in surplus_values; raise "
            f"it, drop silent ones with {PREFIX}FEATURE_TTL, or narrow {PREFIX}FEATURES"
        )
        warn_once(self._settings, "surplus features", message)
