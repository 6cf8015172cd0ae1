"""Turns an export into the records of a new application, which may have fewer features."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from covstream.errors import CovstreamError
from covstream.records.checkpoint import (
    PROGRESS_KEY,
    Progress,
    chunk_key,
    decode_checkpoint,
    encode_checkpoint,
    encode_note,
)
from covstream.records.delta import decode_delta, route
from covstream.records.envelope import Corrupt, TooNew
from covstream.records.export import Contents, Frame, PartitionStart, StoredDelta, StoredStream
from covstream.records.marks import Marks, advanced
from covstream.records.messages import Outgoing
from covstream.settings import PREFIX, Settings, duration_text
from covstream.state.selection import Selection
from covstream.state.tables import Shape
from covstream.steps.partition import Partition, Room
from covstream.worker.application import check_kept_settings

_ALL = Room(sys.maxsize, "")
_TIMED = {"decayed": "half_life", "forecast": "forecast"}  # a section's first word, and its setting


def held_durations(contents: Contents) -> dict[str, int]:
    """The window, half-life and forecast period that the export has state for, by setting."""
    held = {"window": contents.window} if contents.window else {}
    for kind, *words in map(str.split, contents.parts):
        if kind in _TIMED:
            held[_TIMED[kind]] = int(words[0])
    return held


def completed(settings: Settings, contents: Contents) -> Settings:
    """The settings, with the export's for those that are unset. Raises CovstreamError.

    SAMPLE and FORECAST are never taken over, as the export does not know FILL and GRACE.
    """
    manifest, held = contents.manifest, held_durations(contents)
    if (period := held.pop("forecast", None)) and not settings.forecast:
        raise CovstreamError(
            f"the export was made with {PREFIX}FORECAST={duration_text(period)}; "
            "give the import the settings that the workers will have"
        )
    theirs: dict[str, Any] = {"incomplete_rows": manifest.incomplete_rows, **held}
    theirs["features"] = manifest.features
    unset = {name: theirs[name] for name in theirs.keys() - settings.model_fields_set}
    settings = settings.model_copy(update=unset)
    if new := [name for name in settings.features if name not in manifest.features]:
        raise CovstreamError(
            f"the export has no feature {new[0]!r}, and one cannot be added to past rows; "
            f"set {PREFIX}FEATURES to some of {','.join(manifest.features)}"
        )
    advice = ", and give the import the other settings that the workers will have"
    check_kept_settings(settings, manifest, "the export", advice)
    return settings


class Converter:
    """Replays each old partition as a worker would, and deals its streams out to the new ones."""

    def __init__(self, settings: Settings, contents: Contents, partitions: int) -> None:
        self.streams = 0
        self._settings, self._partitions = settings, partitions
        old = contents.manifest.features
        self._old_settings = settings.model_copy(update={"features": old})
        self._shape = Shape(len(old), contents.manifest.blocks, settings.window or 0)
        chosen = list(map(old.index, settings.features))
        self._kept = None if settings.features == old else Selection(len(old), chosen)

    def records(self, frames: Iterable[Frame], same_input: bool) -> Iterator[Outgoing]:
        """Checkpoints, progress notes and any dead letters. Raises CovstreamError."""
        topic = self._settings.checkpoint_topic
        marks: Marks = {}
        for partition in self._replayed(frames):
            marks = advanced(marks, partition.marks) or marks
            output = partition.take().records
            yield from (r for r in output if r.topic == self._settings.dead_letter_topic)
            for key, checkpoint in partition.streams(self._kept):
                self.streams += 1
                number = int(route([key], self._partitions)[0])
                for i, chunk in enumerate(encode_checkpoint(checkpoint)):
                    yield Outgoing(topic, chunk_key(key, i), chunk, number)
        # Marks say how far the old input has been read, which says nothing of any other.
        note = encode_note(Progress(marks=marks if marks and same_input else msgspec.UNSET))
        yield from (Outgoing(topic, PROGRESS_KEY, note, n) for n in range(self._partitions))

    def _replayed(self, frames: Iterable[Frame]) -> Iterator[Partition]:
        partition = None
        try:
            for frame in frames:
                if isinstance(frame, PartitionStart):
                    yield from [] if partition is None else [partition]
                    number, progress = frame.number, frame.progress
                    partition = Partition(self._old_settings, self._shape, number, progress, 0)
                elif partition is not None and isinstance(frame, StoredStream):
                    found = decode_checkpoint([frame.checkpoint], self._shape)
                    partition.restore(frame.key, found, chunks=1, now=0)
                elif partition is not None and isinstance(frame, StoredDelta):
                    delta = decode_delta(frame.record, self._shape.features)
                    partition.apply(delta, frame.offset, frame.timestamp, 0, _ALL)
        except (Corrupt, TooNew) as problem:
            raise CovstreamError(f"a record in the export cannot be read: {problem}") from None
        yield from [] if partition is None else [partition]
