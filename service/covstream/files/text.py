"""A file as lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, Self

from covstream.errors import CovstreamError

MAX_LINE = 16 << 20
Note = Callable[[str], None]
"""Tells the user of a choice that was made for them."""

_STRAY_BYTES = re.compile("[\udc80-\udcff]+")  # as `surrogateescape` leaves them
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}


class _Peeked(io.RawIOBase):
    """A stream whose first bytes are known in advance, even if a pipe gives them one by one."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.head: bytes = stream.read(8)
        self._unread = self.head

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read1(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


class Text:
    """An open file, or standard input for `-`. Every failure is a CovstreamError."""

    def __init__(self, path: str, encoding: str | None, note: Note) -> None:
        self.name = "standard input" if path == "-" else path
        self.stem = "stdin" if path == "-" else Path(path.removesuffix(".gz")).stem
        self.note = note
        self._encoding = encoding
        self._size = 0
        if path == "-":
            self._file: BinaryIO = sys.stdin.buffer
            return
        try:
            self._file = Path(path).open("rb")  # noqa: SIM115
        except OSError as error:
            raise CovstreamError(f"cannot read {path}: {error.strerror}") from None
        status = os.fstat(self._file.fileno())
        self._size = status.st_size if stat.S_ISREG(status.st_mode) else 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not getattr(sys.stdin, "buffer", None):
            self._file.close()

    def progress(self) -> float | None:
        """The share that has been read; None for a pipe."""
        return self._file.tell() / self._size if self._size else None

    def error(self, line: int, problem: str, column: str | None = None) -> CovstreamError:
        where = "" if column is None else f", column {column}"
        return CovstreamError(f"{self.name}, line {line}{where}: {problem}")

    def lines(self) -> Iterator[str]:
        """Each line with its line end."""
        number = 0
        try:
            stream = self._decoded()
            while line := stream.readline(MAX_LINE):
                number += 1
                if len(line) == MAX_LINE:
                    raise self.error(number, f"longer than {MAX_LINE >> 20} MiB")
                if "\0" in line:
                    raise self.error(number, "holds a NUL, so is not text; or give --encoding")
                yield line.rstrip("\x1a") if line.isascii() else self._mended(line, number)
        except UnicodeError as error:
            raise CovstreamError(f"cannot decode {self.name}: {error}; give --encoding") from None
        except (OSError, EOFError, zlib.error) as error:
            raise CovstreamError(f"cannot read {self.name} past line {number}: {error}") from None

    def _decoded(self) -> IO[str]:
        raw = _Peeked(self._file)
        if raw.head.startswith(b"\x1f\x8b"):
            raw = _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(raw)))
        for magic, kind in _OTHER_FORMATS.items():
            if raw.head.startswith(magic):
                raise CovstreamError(f"{self.name} is {kind}; give CSV, TSV or JSON Lines")
        marked = next((name for mark, name in _MARKS.items() if raw.head.startswith(mark)), None)
        if not marked and raw.head.count(0) > 1:
            marked = "utf-16-be" if raw.head[::2].count(0) > 1 else "utf-16-le"
        encoding = marked or self._encoding or "utf-8"
        errors = "strict" if marked or self._encoding else "surrogateescape"
        try:
            return io.TextIOWrapper(io.BufferedReader(raw), encoding, errors, newline="")
        except LookupError:
            raise CovstreamError(f"--encoding {encoding} is not known; try cp1252") from None

    def _mended(self, line: str, number: int) -> str:
        """Drop a byte-order mark, and read the bytes that are not UTF-8 as Windows-1252."""
        try:
            line, strays = _STRAY_BYTES.subn(_as_windows_1252, line)
        except UnicodeDecodeError:
            problem = "neither UTF-8 nor Windows-1252; give its code page with --encoding"
            raise self.error(number, problem) from None
        if strays:
            self.note("not UTF-8, so read as Windows-1252; give another code page with --encoding")
        return line.lstrip("\ufeff")


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252")
