"""Opens an application: its topics, and the manifest that these settings must agree with."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from confluent_kafka.admin import AdminClient

from covstream.errors import CovstreamError
from covstream.estimators.bounds import blocks_needed
from covstream.eventtime.calendar import calendar_name
from covstream.kafka import clients, topics
from covstream.kafka.offsets import TopicAndPartition, partition_name
from covstream.kafka.reader import scan
from covstream.kafka.replies import Gone, no_answer
from covstream.pipeline.snapshots import largest_snapshot
from covstream.records.checkpoint import (
    MANIFEST_PREFIX,
    Manifest,
    Shape,
    decode_note,
    encode_note,
    manifest_key,
)
from covstream.records.envelope import Corrupt, TooNew
from covstream.records.messages import Outgoing, stream_name
from covstream.settings import PREFIX, Settings, duration_text

log = logging.getLogger(__name__)
START_AFRESH = f"start afresh under a new {PREFIX}APPLICATION_ID"
FROM_AN_EXPORT = f"{START_AFRESH}, with `covstream state import` if you have an earlier export"
_MOVE = "`covstream state export` and `import`"
# These decide what a row is, and rows of two kinds cannot be told apart once they are merged.
_KEPT_SETTINGS = ("sample", "change", "incomplete_rows")


class Application(NamedTuple):
    """An application that has been opened."""

    settings: Settings
    admin: AdminClient
    shape: Shape
    delta_partitions: int
    state_id: str
    """The id of the checkpoint topic."""
    compacted_inputs: frozenset[str]


@contextmanager
def stored_record(tp: TopicAndPartition, offset: int | None) -> Iterator[None]:
    """Turn a failure to decode the stored record at this offset into its cause and remedy."""
    where = f"the record at {partition_name(tp)} offset {offset}"
    try:
        yield
    except TooNew as problem:
        raise CovstreamError(f"cannot read {where}: {problem}; run the newer release") from None
    except Corrupt as problem:
        raise CovstreamError(
            f"{where} is corrupt: {problem}; remove or repair that record, or {FROM_AN_EXPORT}"
        ) from None


def corrupt_checkpoint(source: TopicAndPartition, offset: int, key: bytes, problem: Corrupt) -> str:
    name = stream_name(key)
    return (
        f"the checkpoint of stream {name} at {partition_name(source)} offset {offset} is corrupt: "
        f"{problem}; write a good copy of it, or give the stream up with `covstream reset {name}`"
    )


def read_manifest(
    settings: Settings, admin: AdminClient, cancelled: threading.Event
) -> Manifest | None:
    """The first manifest in the checkpoint topic, where it comes before any other state."""
    tp = settings.checkpoint_topic, 0
    for message in scan(settings, admin, tp, cancelled):
        if (message.key() or b"").startswith(MANIFEST_PREFIX) and (value := message.value()):
            with stored_record(tp, message.offset()):
                return decode_note(value, Manifest)
    return None


def open_application(
    settings: Settings, admin: AdminClient, cancelled: threading.Event
) -> Application:
    """Raises CovstreamError, having changed no state, if the settings and the state disagree.

    Call it `patiently`: it raises KafkaException, and Gone unconfirmed.
    """
    checkpoints = topics.ensure_checkpoint_topic(admin, settings)
    manifest = read_manifest(settings, admin, cancelled)
    if manifest and not topics.describe(admin, settings.delta_topic):
        raise deltas_gone(settings)
    deltas = topics.ensure_delta_topic(admin, settings, checkpoints.partitions)
    partitions = settings.delta_partitions or deltas.partitions
    if manifest is None:
        manifest = new_manifest(settings, blocks_needed(settings), deltas, checkpoints)
        clients.deliver(settings, [manifest_record(settings, manifest)])
        manifest = read_manifest(settings, admin, cancelled)  # another worker's may have come first
        if manifest is None:
            raise no_answer(f"the manifest just written to {settings.checkpoint_topic}")

    state = f"the state of application {settings.application_id}"
    _check_features(settings, manifest, state)
    check_kept_settings(settings, manifest, state, otherwise=f", or {START_AFRESH}")
    if not topics.same_topic(manifest.delta_topic_id, deltas.id):
        raise deltas_gone(settings)
    if manifest.delta_partitions != partitions:
        raise partition_count_changed(settings, manifest.delta_partitions)
    topics.ensure_user_topics(admin, settings, largest_snapshot(settings), partitions)
    compacted = frozenset(t for t in settings.input_topics if topics.is_compacted(admin, t))
    for name in compacted:
        log.warning(
            "input topic %s is compacted, so rows that are not read in time are lost; "
            "set cleanup.policy=delete on it, or a min.compaction.lag.ms beyond any outage",
            name,
        )
    return Application(settings, admin, manifest.shape, partitions, checkpoints.id, compacted)


def _check_features(settings: Settings, manifest: Manifest, state: str) -> None:
    """With pairwise entries, a list may gain features, or give way to discovery."""
    old, new = manifest.features, settings.features
    only_gains = not new or (bool(old) and set(old) <= set(new))
    if old == new or (only_gains and manifest.incomplete_rows == "pairwise"):
        return
    has = f"has the features {','.join(old)}" if old else "discovers its features"
    raise CovstreamError(
        f"{state} {has}; set {PREFIX}FEATURES to {'them' if old else '*'}, or {START_AFRESH}, to "
        f"which {_MOVE} can carry any features, in any order, and with "
        f"{PREFIX}INCOMPLETE_ROWS=pairwise new ones too"
    )


def partition_count_changed(settings: Settings, partitions: int) -> CovstreamError:
    return CovstreamError(
        f"the partition count of topic {settings.delta_topic} has changed, and streams are routed "
        f"over {partitions} partitions; set {PREFIX}DELTA_PARTITIONS={partitions} to keep to "
        f"those, or move to a new application with {_MOVE}"
    )


def check_kept_settings(
    settings: Settings, manifest: Manifest, state: str, otherwise: str = ""
) -> None:
    """Raises CovstreamError for a setting that `state`, which has this manifest, cannot follow."""
    for name in _KEPT_SETTINGS:
        if (kept := getattr(manifest, name)) != getattr(settings, name):
            variable = PREFIX + name.upper()
            text = duration_text(kept) if type(kept) is int else kept
            was = f"with {variable}={text}; set it so" if kept else f"without {variable}; unset it"
            raise CovstreamError(f"{state} was made {was}{otherwise}")
    if manifest.calendar != _calendar(settings):
        zone, day, week = manifest.calendar.split() or ("UTC", "00:00", "thursday")
        raise CovstreamError(
            f"{state} was sampled with {PREFIX}TIME_ZONE={zone}, {PREFIX}DAY_START={day} and "
            f"{PREFIX}WEEK_START={week}; set them so{otherwise}"
        )
    if manifest.blocks < (blocks := blocks_needed(settings)):
        raise CovstreamError(
            f"{PREFIX}BOUNDS=blocks with {PREFIX}ALPHA={settings.alpha} needs {blocks} blocks a "
            f"stream, and {state} keeps {manifest.blocks}; set them as they were{otherwise}"
        )


def deltas_gone(settings: Settings) -> Gone:
    return Gone(
        f"topic {settings.delta_topic} was deleted, with the rows that no checkpoint covers; "
        f"{FROM_AN_EXPORT}"
    )


def new_manifest(
    settings: Settings, blocks: int, deltas: topics.Topic, checkpoints: topics.Topic
) -> Manifest:
    """That of an application which starts on these topics. Raises Gone unconfirmed."""
    partitions = settings.delta_partitions or deltas.partitions
    if min(deltas.partitions, checkpoints.partitions) < partitions:
        raise Gone(
            f"topics {settings.delta_topic} and {settings.checkpoint_topic} each need "
            f"{partitions} partitions; add the ones that are missing"
        )
    kept = settings.model_dump(include=set(_KEPT_SETTINGS))
    kept["calendar"] = _calendar(settings)
    return Manifest(settings.features, blocks, partitions, deltas.id, **kept)


def _calendar(settings: Settings) -> str:
    return calendar_name(settings).strip() if settings.sample else ""


def manifest_record(settings: Settings, manifest: Manifest) -> Outgoing:
    record = encode_note(manifest)
    return Outgoing(settings.checkpoint_topic, manifest_key(record), record, 0)
