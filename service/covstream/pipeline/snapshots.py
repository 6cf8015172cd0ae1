"""How large a snapshot's record can be, which depends on the estimators that are on."""

import orjson

from covstream.pipeline.table import Table
from covstream.records.messages import MAX_NAME_BYTES
from covstream.records.snapshot import SnapshotSize
from covstream.records.wide import WIDEST_JSON
from covstream.settings import Settings


def snapshot_size(settings: Settings) -> SnapshotSize:
    return SnapshotSize(*Table(settings, 1, blocks=1).snapshot_size)


def largest_snapshot(settings: Settings) -> int:
    """A size in bytes that no snapshot record passes."""
    size = snapshot_size(settings)
    if not settings.feature_pattern:
        p, names = len(settings.features), len(orjson.dumps(settings.features))
        narrowed = min(p, WIDEST_JSON) if settings.feature_ttl else p
        return max(size.most_bytes(p, names), size.most_bytes(narrowed, names))
    widths = settings.max_features, min(settings.max_features, WIDEST_JSON)
    return max(size.most_bytes(p, p * (MAX_NAME_BYTES + 3)) for p in widths)
