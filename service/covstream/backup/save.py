"""Saves an application's state to a file."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

from confluent_kafka.admin import AdminClient

from covstream.backup.copies import Spool
from covstream.backup.cut import Cut
from covstream.clock import now_ms
from covstream.errors import CovstreamError
from covstream.estimators.upgrade import read_checkpoint
from covstream.kafka import clients, topics
from covstream.kafka.application import deltas_gone, read_manifest
from covstream.kafka.replies import Gone, patiently
from covstream.records.checkpoint import Manifest
from covstream.records.delta import Delta, decode_delta
from covstream.records.export import MAGIC, Contents, StoredDelta, StoredStream, write_export
from covstream.settings import PREFIX, Settings


class Survey(NamedTuple):
    """How many streams have checkpoints, the estimators that they lately had, and their list."""

    streams: int
    estimators: list[str]
    features: list[str]


def save(settings: Settings, path: Path) -> tuple[Contents, int]:
    """Returns what the file holds, and the number of streams. Raises CovstreamError."""
    try:
        with _replacing(path) as file, tempfile.TemporaryFile(dir=path.parent) as scratch:
            admin = clients.connect(settings)
            manifest, cut = patiently(settings, admin, partial(_read, settings, admin, scratch))
            cluster = patiently(settings, admin, partial(topics.cluster_id, admin))
            streams, names, features = _survey(manifest, cut)
            positions = [(*tp, position) for tp, position in sorted(cut.positions.items())]
            contents = Contents(
                settings.application_id, cluster, now_ms(), manifest, 0, names, positions, features
            )
            write_export(file, chain([contents], cut.frames()))
    except OSError as error:
        raise CovstreamError(f"cannot write {path}: {error.strerror}") from None
    return contents, streams


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    if path.exists() and not (path.is_file() and _is_export_or_empty(path)):
        raise CovstreamError(f"{path} exists and is not an export; give the name of a new file")
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with unfinished.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _is_export_or_empty(path: Path) -> bool:
    with path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


def _read(settings: Settings, admin: AdminClient, scratch: BinaryIO) -> tuple[Manifest, Cut]:
    exists = topics.partition_count(admin, settings.checkpoint_topic)
    state = topics.describe(admin, settings.checkpoint_topic) if exists else None
    if not state or not (manifest := read_manifest(settings, admin, threading.Event())):
        raise Gone(
            f"application {settings.application_id} has no state; check {PREFIX}APPLICATION_ID"
        )
    deltas = topics.describe(admin, settings.delta_topic)
    if not deltas or not topics.same_topic(manifest.delta_topic_id, deltas.id):
        raise deltas_gone(settings)
    scratch.truncate(0)
    return manifest, Cut(settings, admin, manifest.delta_partitions, state.id, Spool(scratch))


def _survey(manifest: Manifest, cut: Cut) -> Survey:
    """An idle stream's checkpoint may be from earlier settings, so the latest records decide."""
    streams, latest, features = 0, dict[str, tuple[int, str]](), manifest.features
    for frame in cut.frames():
        if isinstance(frame, StoredStream):
            found = read_checkpoint([frame.checkpoint], manifest.shape)
            streams, time, names, lists = (
                streams + 1,
                found.last_seen,
                [*found.sections],
                [found.features],
            )
        elif isinstance(frame, StoredDelta) and isinstance(
            delta := decode_delta(frame.record, manifest.features), Delta
        ):
            time, names, lists = frame.timestamp, [*delta.cut_for, *delta.copies], [*delta.features]
        else:
            continue
        for name in names:
            kind = name.split()[0]
            latest[kind] = max(latest.get(kind, (-1, "")), (time, name))
        if manifest.features:  # the list may have grown since
            features = tuple(dict.fromkeys(chain(features, *lists)))
    grown = list(features) if features != manifest.features else []
    return Survey(streams, sorted(name for _, name in latest.values()), grown)
