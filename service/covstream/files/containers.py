"""What a file's first bytes say it is, and how to get at what a compressed one holds."""

import bz2
import gzip
import importlib.util
import io
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum, auto
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from covstream.errors import CovstreamError

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_MOST_LAYERS = 4
_MOST_COPIED = 256 << 20
SWELLING = 30
"""Data seldom unpacks to more than this many times its size, so tighter limits hold if it does."""


class Kind(Enum):
    TEXT = auto()
    PARQUET = auto()
    WORKBOOK = auto()


class Contents(NamedTuple):
    """A file with its compression taken off. The stream can seek, unless it is text."""

    kind: Kind
    stream: IO[bytes]
    head: bytes
    packed_bytes: Callable[[], int]
    """How much of the file itself has been read."""


class _Peeked(io.RawIOBase):
    """A stream whose first bytes are known in advance, even if a pipe gives them one by one."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.head: bytes = stream.read(8)
        self._unread = self.head
        self.given = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read1(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        self.given += len(data)
        return len(data)


def is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def require(module: str, why: str) -> None:
    """Raise CovstreamError unless this module of the `files` extra is there."""
    if not is_installed(module):
        raise CovstreamError(f"{why}, which needs the files extra: pip install 'covstream[files]'")


def unpack(file: IO[bytes], name: str, stack: ExitStack) -> Contents:
    """Raises CovstreamError, or one of READ_ERRORS. What it opens is closed with `stack`."""
    pipe = None if file.seekable() else _Peeked(file)
    stream: Any = io.BufferedReader(pipe) if pipe else file
    head = pipe.head if pipe else file.read(8)
    if not pipe:
        file.seek(-len(head), io.SEEK_CUR)

    def packed_bytes() -> int:
        return pipe.given if pipe else file.tell()

    def seekable() -> Any:
        return stream if stream.seekable() else _copied(stream, name, packed_bytes, stack)

    for _ in range(_MOST_LAYERS):
        if head.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif head.startswith(b"BZh") and head[4:].startswith(b"1AY&"):
            stream = bz2.BZ2File(stream)
        elif head.startswith(b"\xfd7zXZ"):
            stream = lzma.LZMAFile(stream)  # noqa: SIM115
        elif head.startswith(b"\x28\xb5\x2f\xfd"):
            require("pyarrow", f"{name} is compressed with zstd")
            import pyarrow

            stream = pyarrow.input_stream(stream, compression="zstd")
        elif head.startswith(b"PK\x03\x04"):
            whole = seekable()
            if (stream := _only_member(whole, name, stack)) is None:
                whole.seek(0)
                return Contents(Kind.WORKBOOK, whole, head, packed_bytes)
        elif head.startswith(b"\xd0\xcf\x11\xe0"):
            return Contents(Kind.WORKBOOK, seekable(), head, packed_bytes)
        elif head.startswith(b"PAR1\x15"):
            return Contents(Kind.PARQUET, seekable(), head, packed_bytes)
        elif head.startswith(b"\x93NUMPY"):
            raise CovstreamError(f"{name} is a NumPy array; save it with numpy.savetxt")
        else:
            return Contents(Kind.TEXT, stream, head, packed_bytes)
        peeked = _Peeked(stream)
        stream, head = io.BufferedReader(peeked), peeked.head
    raise CovstreamError(f"{name} is compressed many times over; unpack it first")


def _copied(
    stream: IO[bytes], name: str, packed_bytes: Callable[[], int], stack: ExitStack
) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while copy.write(stream.read(1 << 20)):
        if copy.tell() > max(_MOST_COPIED, SWELLING * packed_bytes()):
            problem = f"unpacks to more than {SWELLING} times its size"
            raise CovstreamError(f"{name} {problem}; unpack it first")
    copy.seek(0)
    return copy


def _only_member(file: IO[bytes], name: str, stack: ExitStack) -> IO[bytes] | None:
    """The one file in a zip archive; None if the archive is a workbook."""
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return None
        members = [
            member.filename
            for member in archive.infolist()
            # macOS adds hidden files to what it packs.
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        ]
        if len(members) == 1:
            return stack.enter_context(archive.open(members[0]))
    except (zipfile.BadZipFile, RuntimeError) as error:  # the latter for a password or a method
        problem = f"is a workbook or a zip archive that cannot be opened: {error}"
        raise CovstreamError(f"{name} {problem}") from None
    raise CovstreamError(
        f"{name} holds {len(members)} files ({', '.join(members[:10])}); "
        "unpack the one that is meant, or pipe it in with unzip -p"
    )
