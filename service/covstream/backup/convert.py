"""Turns an export into the records of a new application, which may have other features."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from covstream.errors import CovstreamError
from covstream.estimators.upgrade import read_checkpoint
from covstream.kafka.application import check_kept_settings
from covstream.pipeline.budget import Room
from covstream.pipeline.partition import Partition
from covstream.pipeline.streams import Streams
from covstream.records.checkpoint import (
    PROGRESS_KEY,
    Checkpoint,
    Progress,
    chunk_key,
    encode_checkpoint,
    encode_note,
)
from covstream.records.delta import decode_delta, route
from covstream.records.envelope import Corrupt, TooNew
from covstream.records.export import Contents, Frame, PartitionStart, StoredDelta, StoredStream
from covstream.records.messages import Outgoing
from covstream.records.watermarks import Watermarks, advanced
from covstream.settings import MAX_FEATURES, PREFIX, Settings, duration_text

# A section's first word, and its setting.
_TIMED = {"window": "window", "decayed": "half_life", "forecast": "forecast"}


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
    features = tuple(contents.features or manifest.features)
    if not settings.model_fields_set & {"features", "feature_pattern"}:
        is_listed = 0 < len(features) <= MAX_FEATURES
        theirs |= {"features": features} if is_listed else {"feature_pattern": "*"}
    unset = {name: theirs[name] for name in theirs.keys() - settings.model_fields_set}
    settings = settings.model_copy(update=unset)
    if settings.incomplete_rows == "pairwise":  # complete rows count for every pair
        manifest = msgspec.structs.replace(manifest, incomplete_rows="pairwise")
    elif features and (new := [name for name in settings.features if name not in features]):
        raise CovstreamError(
            f"the export has no feature {new[0]!r}, so none of its rows would be complete; set "
            f"{PREFIX}INCOMPLETE_ROWS=pairwise, or {PREFIX}FEATURES to some of {','.join(features)}"
        )
    advice = ", and give the import the other settings that the workers will have"
    check_kept_settings(settings, manifest, "the export", advice)
    return settings


class Converter:
    """Replays each old partition as a worker would, and deals its streams out to the new ones."""

    def __init__(self, settings: Settings, contents: Contents, partitions: int) -> None:
        self.streams = 0
        self._settings, self._partitions = settings, partitions
        self._shape = (old := contents.manifest).shape
        theirs = {
            "features": old.features,
            "feature_pattern": None if old.features else "*",
            "incomplete_rows": old.incomplete_rows,
            "feature_ttl": settings.feature_ttl if old.incomplete_rows == "pairwise" else None,
            "bounds": "off",  # a calibration table would be for the new features
        }
        self._old_settings = settings.model_copy(update=theirs)
        self._new = Streams(settings.model_copy(update={"bounds": "off"}), old.blocks)

    def records(self, frames: Iterable[Frame], same_input: bool) -> Iterator[Outgoing]:
        """Checkpoints, progress notes and any dead letters. Raises CovstreamError."""
        topic = self._settings.checkpoint_topic
        watermarks: Watermarks = {}
        for partition in self._replayed(frames):
            watermarks = advanced(watermarks, partition.watermarks) or watermarks
            output = partition.take().records
            yield from (r for r in output if r.topic == self._settings.dead_letter_topic)
            for key, checkpoint in partition.checkpoints():
                self.streams += 1
                number = int(route([key], self._partitions)[0])
                for i, chunk in enumerate(encode_checkpoint(self._converted(key, checkpoint))):
                    yield Outgoing(topic, chunk_key(key, i), chunk, number)
        # Watermarks say how far the old input has been read, which says nothing of any other.
        note = encode_note(
            Progress(watermarks=watermarks if watermarks and same_input else msgspec.UNSET)
        )
        yield from (Outgoing(topic, PROGRESS_KEY, note, n) for n in range(self._partitions))

    def _converted(self, key: bytes, old: Checkpoint) -> Checkpoint:
        number = self._new.open(key, old.features, old.sections)
        self._new.change_features(number, self._settings.features or tuple(sorted(old.features)))
        saved = self._new.save(number)
        self._new.remove(number)
        return Checkpoint(0, old.last_seen, *saved)

    def _replayed(self, frames: Iterable[Frame]) -> Iterator[Partition]:
        partition = None
        try:
            for frame in frames:
                if isinstance(frame, PartitionStart):
                    yield from [] if partition is None else [partition]
                    number, progress = frame.number, frame.progress
                    partition = Partition(self._old_settings, self._shape, number, progress, 0)
                elif partition is not None and isinstance(frame, StoredStream):
                    found = read_checkpoint([frame.checkpoint], self._shape)
                    partition.restore(frame.key, found, chunks=1, now=0)
                elif partition is not None and isinstance(frame, StoredDelta):
                    delta = decode_delta(frame.record, self._shape.features)
                    partition.apply(delta, frame.offset, frame.timestamp, 0, Room())
        except (Corrupt, TooNew) as problem:
            raise CovstreamError(f"a record in the export cannot be read: {problem}") from None
        yield from [] if partition is None else [partition]
