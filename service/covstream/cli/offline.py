"""What `compute`, `calibrate` and `demo` share: a file's rows, in the order that is needed."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from covstream.cli.file_flags import settings_for, tell
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk, resized
from covstream.files.ordering import by_time
from covstream.files.source import Source
from covstream.kernels.jit import when_compiling
from covstream.settings import Settings

_COMMIT_BYTES = 4 << 20
_BYTES_A_ROW = 32


class _Telling(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def telling_of_compiles() -> Iterator[None]:
    """Tell the user of a wait for the compiler, and of what a worker would log as a warning."""
    log, handler = logging.getLogger("covstream"), _Telling(logging.WARNING)
    log.addHandler(handler)
    try:
        with when_compiling(
            lambda: tell("compiling kernels for this machine; later runs will not")
        ):
            yield
    finally:
        log.removeHandler(handler)


def rows_of(
    source: Source, settings: Settings, every: int | None = None
) -> tuple[Settings, Iterator[Chunk]]:
    """Like `read_through`, in commits, and without the rows that a worker would find too new."""
    settings, chunks = read_through(source, settings, every, settings.future_limit_ms)
    return settings, in_commits(chunks, source)


def read_through(
    source: Source, settings: Settings, every: int | None = None, future_limit_ms: int | None = None
) -> tuple[Settings, Iterator[Chunk]]:
    """The file's settings, and its rows: in time order if the settings or `every` need that."""
    if source.is_long and not settings.sample:
        raise CovstreamError(
            "a file of readings needs --sample, such as 1m: the interval in which they make a row"
        )
    needs_order = {"--sample": settings.sample, "--forecast": settings.forecast, "--every": every}
    for flag, given in (needs_order | {"--half-life": settings.half_life}).items():
        if given and not source.roles.time:
            raise CovstreamError(f"{flag} needs each row's time; give {source.roles.time_advice()}")
    chunks = source.chunks(future_limit_ms)
    if any(needs_order.values()):
        chunks = by_time(chunks, source.stack)
    features = () if settings.feature_pattern else source.features
    applied = {"where": (), "missing": (), "rows_field": None}  # the reader has seen to these
    settings = settings_for(source, settings).model_copy(update={"features": features} | applied)
    if not source.is_long:
        settings = settings.model_copy(update={"series_field": None})
    elif not source.roles.features:
        source.note(f"features: {', '.join(source.features)}")
    return settings, chunks


def in_commits(chunks: Iterable[Chunk], source: Source) -> Iterator[Chunk]:
    """Chunks of a set size, so that bounds do not depend on how the file was written or read."""
    return resized(chunks, _COMMIT_BYTES // (8 * len(source.columns) + _BYTES_A_ROW))
