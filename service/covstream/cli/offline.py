"""What `compute`, `calibrate` and `demo` share: a file's rows, in the order that is needed."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

from covstream.cli.file_flags import settings_for, tell
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk, resized
from covstream.files.ordering import by_time
from covstream.files.source import Source
from covstream.kernels.jit import when_compiling
from covstream.settings import Settings

_COMMIT_BYTES = 4 << 20
_BYTES_A_ROW = 32


def telling_of_compiles() -> AbstractContextManager[object]:
    return when_compiling(lambda: tell("compiling kernels for this machine; later runs will not"))


def read_through(
    source: Source, settings: Settings, every: int | None = None
) -> tuple[Settings, Iterator[Chunk]]:
    """The file's settings, and its rows: in time order if the settings or `every` need that."""
    if source.is_long and not settings.sample:
        raise CovstreamError(
            "a file of readings needs --sample, such as 1m: the interval in which they make a row"
        )
    needs_order = {"--sample": settings.sample, "--forecast": settings.forecast, "--every": every}
    for flag, given in (needs_order | {"--half-life": settings.half_life}).items():
        if given and not source.roles.time:
            raise CovstreamError(f"{flag} needs each row's time; give --time-column")
    chunks = source.chunks()
    if any(needs_order.values()):
        chunks = by_time(chunks, source.text.stack)
    settings = settings_for(source, settings).model_copy(update={"features": source.features})
    if not source.is_long:
        settings = settings.model_copy(update={"series_field": None})
    elif not source.roles.features:
        source.text.note(f"features: {', '.join(source.features)}")
    return settings, chunks


def in_commits(chunks: Iterable[Chunk], source: Source) -> Iterator[Chunk]:
    """Chunks of a set size, so that bounds do not depend on how the file was written or read."""
    return resized(chunks, _COMMIT_BYTES // (8 * len(source.roles.values) + _BYTES_A_ROW))
