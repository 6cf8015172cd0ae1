"""Opens an application: its topics, and the manifest that these settings must agree with."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from confluent_kafka.admin import AdminClient

from covstream.errors import CovstreamError
from covstream.kafka import clients, topics
from covstream.kafka.offsets import Place, place_name
from covstream.kafka.reader import scan
from covstream.kafka.replies import Gone, no_answer
from covstream.records.checkpoint import (
    MANIFEST_PREFIX,
    Manifest,
    decode_note,
    encode_note,
    manifest_key,
)
from covstream.records.envelope import Corrupt, TooNew
from covstream.records.messages import Outgoing
from covstream.records.snapshot import largest_snapshot
from covstream.settings import PREFIX, Settings, duration_text
from covstream.state.tables import Shape
from covstream.steps.merge import wanted_shape

log = logging.getLogger(__name__)
START_AFRESH = f"start afresh under a new {PREFIX}APPLICATION_ID"
FROM_AN_EXPORT = f"{START_AFRESH}, with `covstream state import` if you have an earlier export"
_MOVE = "`covstream state export` and `import`"
# These decide what a row is, and rows of two kinds cannot be told apart once they are merged.
_KEPT_SETTINGS = ("sample", "change", "incomplete_rows")


class Application(NamedTuple):
    """What the parts of a worker share."""

    settings: Settings
    admin: AdminClient
    shape: Shape
    delta_partitions: int
    state_id: str
    """The id of the checkpoint topic."""
    compacted_inputs: frozenset[str]


@contextmanager
def stored_record(place: Place, offset: int | None) -> Iterator[None]:
    """Turn a failure to decode the stored record at this offset into its cause and remedy."""
    where = f"the record at {place_name(place)} offset {offset}"
    try:
        yield
    except TooNew as problem:
        raise CovstreamError(f"cannot read {where}: {problem}; run the newer release") from None
    except Corrupt as problem:
        raise CovstreamError(
            f"{where} is corrupt: {problem}; remove or repair that record, or {FROM_AN_EXPORT}"
        ) from None


def read_manifest(
    settings: Settings, admin: AdminClient, cancelled: threading.Event
) -> Manifest | None:
    """The first manifest in the checkpoint topic, where it comes before any other state."""
    place = settings.checkpoint_topic, 0
    for message in scan(settings, admin, place, cancelled):
        if (message.key() or b"").startswith(MANIFEST_PREFIX) and (value := message.value()):
            with stored_record(place, message.offset()):
                return decode_note(value, Manifest)
    return None


def open_application(
    settings: Settings, admin: AdminClient, cancelled: threading.Event
) -> Application:
    """Raises CovstreamError, having changed no state, if the settings and the state disagree.

    Call it `patiently`: it raises KafkaException, and Gone unconfirmed.
    """
    shape = wanted_shape(settings)
    checkpoints = topics.ensure_checkpoint_topic(admin, settings)
    manifest = read_manifest(settings, admin, cancelled)
    if manifest and not topics.describe(admin, settings.delta_topic):
        raise deltas_gone(settings)
    deltas = topics.ensure_delta_topic(admin, settings, checkpoints.partitions)
    partitions = settings.delta_partitions or deltas.partitions
    if manifest is None:
        manifest = new_manifest(settings, shape.blocks, deltas, checkpoints)
        clients.deliver(settings, manifest_record(settings, manifest))
        manifest = read_manifest(settings, admin, cancelled)  # another worker's may have come first
        if manifest is None:
            raise no_answer(f"the manifest just written to {settings.checkpoint_topic}")

    if manifest.features != settings.features:
        raise CovstreamError(
            f"the state of application {settings.application_id} has the features "
            f"{','.join(manifest.features)}; set {PREFIX}FEATURES to them, or {START_AFRESH}, "
            f"to which {_MOVE} can carry any of these features, in any order"
        )
    state = f"the state of application {settings.application_id}"
    check_kept_settings(settings, manifest, state, otherwise=f", or {START_AFRESH}")
    if not topics.same_topic(manifest.delta_topic_id, deltas.id):
        raise deltas_gone(settings)
    if manifest.delta_partitions != partitions:
        raise partition_count_changed(settings, manifest.delta_partitions)
    topics.ensure_user_topics(admin, settings, largest_snapshot(settings))
    compacted = frozenset(t for t in settings.input_topics if topics.is_compacted(admin, t))
    for name in compacted:
        log.warning(
            "input topic %s is compacted, so rows that are not read in time are lost; "
            "set cleanup.policy=delete on it, or a min.compaction.lag.ms beyond any outage",
            name,
        )
    shape = shape._replace(blocks=manifest.blocks)
    return Application(settings, admin, shape, partitions, checkpoints.id, compacted)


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
    if manifest.blocks < (blocks := wanted_shape(settings).blocks):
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
    return Manifest(settings.features, blocks, partitions, deltas.id, **kept)


def manifest_record(settings: Settings, manifest: Manifest) -> Outgoing:
    record = encode_note(manifest)
    return Outgoing(settings.checkpoint_topic, manifest_key(record), record, 0)
