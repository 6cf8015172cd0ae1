"""An open file, and its text as UTF-8, whatever its compression, encoding and line ends."""

import codecs
import os
import re
import select
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self

from covstream.errors import CovstreamError
from covstream.files.containers import READ_ERRORS, SWELLING, Contents, unpack

MAX_LINE = 16 << 20
SWOLLEN_BYTES = 4 << 20
"""A compressed file may give this much text before it can count as swollen."""
SMALL_BLOCK, LARGE_BLOCK = 8 << 10, 4 << 20
SMALL_FILE = 512 << 10
"""This much of a file comes in small blocks, so that a small one needs no bulk reader."""
Note = Callable[[str], None]
"""Tells the user of a choice that was made for them."""

_IDLE_SECONDS = 0.05
_MOST_SWOLLEN_LINE = 64 << 10
_MOST_IDLE_LINES = 1_100_000  # a spreadsheet may save all of its 1,048,576 rows
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")  # as `surrogateescape` leaves them
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class NoRows(CovstreamError):
    """A file is empty, or has only a header."""


def is_regular(path: str) -> bool:
    """Whether this is no pipe. A file that is not there is left for `Text` to report."""
    return path != "-" and (Path(path).is_file() or not Path(path).exists())


class Text:
    """An open file, or standard input for `-`. Every failure is a CovstreamError."""

    def __init__(self, path: str, encoding: str | None, note: Note) -> None:
        self.name = "standard input" if path == "-" else path
        self.note = note
        self.line = 0
        """How many lines have been read. The reader keeps it."""
        self.stack = ExitStack()
        """What is closed along with the file."""
        self._encoding = encoding
        self._size = self._unpacked = self._idle_lines = 0
        if path == "-":
            self._file: IO[bytes] = sys.stdin.buffer
            return
        try:
            self._file = self.stack.enter_context(Path(path).open("rb"))  # noqa: SIM115
        except OSError as error:
            raise CovstreamError(f"cannot read {path}: {error.strerror}") from None
        self._size = os.fstat(self._file.fileno()).st_size if is_regular(path) else 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stack.close()

    @property
    def is_pipe(self) -> bool:
        """Whether it can be read only once."""
        return not self._size

    @cached_property
    def contents(self) -> Contents:
        with self._reading():
            return unpack(self._file, self.name, self.stack)

    def again(self) -> "Text":
        """The same file from its start, with no notes."""
        return Text(self.name, self._encoding, lambda _: None)

    def progress(self) -> float:
        """The share that has been read; 0 for a pipe."""
        if self.is_pipe:
            return 0
        return 1 if self._file.closed else self._file.tell() / self._size

    def is_idle(self) -> bool:
        """Whether this is a pipe with nothing to give just now."""
        with suppress(OSError, ValueError):
            return self.is_pipe and not select.select([self._file], [], [], _IDLE_SECONDS)[0]
        return False

    def is_swollen(self) -> bool:
        """Whether it has unpacked to far more text than data would."""
        if self._unpacked <= SWOLLEN_BYTES:
            return False
        return self._unpacked > SWELLING * self.contents.packed_bytes()

    def pass_over(self) -> None:
        """Count a line with no data, so that a file of nothing else comes to an end."""
        self._idle_lines += 1
        if self._idle_lines > _MOST_IDLE_LINES and self._idle_lines > 0.9 * self.line:
            problem = f"more than {_MOST_IDLE_LINES:,} lines so far hold no data"
            raise self.error(self.line, f"{problem}; delete them, or give --last-line")

    def error(self, line: int, problem: str, column: str | None = None) -> CovstreamError:
        where = "" if column is None else f", column {column}"
        return CovstreamError(f"{self.name}, line {line}{where}: {problem}")

    def pieces(self) -> Iterator[bytes]:
        """The text as UTF-8, cut anywhere. Bytes that are not UTF-8 are left to `decode`."""
        stream: Any = self.contents.stream
        declared = self._declared
        decoder = codecs.getincrementaldecoder(declared)() if declared else None
        blank = 0
        while True:
            room = SMALL_BLOCK if self._unpacked < SMALL_FILE else LARGE_BLOCK
            parts: list[bytes] = []
            with self._reading():
                while room and not (parts and self.is_idle()) and (part := stream.read1(room)):
                    parts.append(part)
                    room -= len(part)
                piece = b"".join(parts)
                self._unpacked += len(piece)
                if decoder and declared != "utf-8":
                    piece = decoder.decode(piece, final=not parts).encode()
            if not parts:
                return
            blank = blank + len(piece) if piece.isspace() else 0
            if blank > MAX_LINE:
                problem = f"more than {MAX_LINE >> 20} MiB of blank space after line {self.line}"
                raise CovstreamError(f"{self.name} has {problem}")
            yield piece

    def blocks(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        """The pieces, cut at line ends instead."""
        rest = b""
        for piece in pieces:
            end = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1  # never within CR LF
            if self.is_swollen() and _has_long_lines(piece):
                raise CovstreamError(
                    f"{self.name} has lines longer than {_MOST_SWOLLEN_LINE >> 10} KiB, and "
                    f"unpacks to more than {SWELLING} times its size; unpack it first"
                )
            if end:
                yield b"".join([rest, memoryview(piece)[:end]])
                rest = piece[end:]
            elif len(rest := rest + piece) > MAX_LINE:
                problem = f"a line after line {self.line} is longer than {MAX_LINE >> 20} MiB"
                raise CovstreamError(f"{self.name}: {problem}")
        if rest:
            yield rest

    def decode(self, line: bytes, number: int) -> str:
        """Drop a byte-order mark, and read the bytes that are not UTF-8 as Windows-1252."""
        if b"\0" in line:
            raise self.error(number, "holds a NUL, so is not text; or give --encoding")
        if line.isascii():
            return line.decode().rstrip("\x1a")
        with self._reading():
            text = line.decode("utf-8", "strict" if self._declared else "surrogateescape")
        try:
            text, strays = _STRAY_BYTES.subn(_as_windows_1252, text)
        except UnicodeDecodeError:
            problem = "neither UTF-8 nor Windows-1252; give its code page with --encoding"
            raise self.error(number, problem) from None
        if strays:
            self.note("not UTF-8, so read as Windows-1252; give another code page with --encoding")
        return text.lstrip("\ufeff")

    @cached_property
    def _declared(self) -> str | None:
        """The encoding, where the file or the user gives it."""
        head = self.contents.head
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        if not marked and head.count(0) > 1:
            marked = "utf-16-be" if head[::2].count(0) > 1 else "utf-16-le"
        if marked or not self._encoding:
            return marked
        try:
            " ".encode(self._encoding)
        except (LookupError, UnicodeError):
            raise CovstreamError(f"--encoding {self._encoding} is not known; try cp1252") from None
        return codecs.lookup(self._encoding).name

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError as error:
            raise CovstreamError(f"cannot decode {self.name}: {error}; give --encoding") from None
        except READ_ERRORS as error:
            problem = f"cannot read {self.name} past line {self.line}: {error}"
            raise CovstreamError(problem) from None


def _has_long_lines(piece: bytes) -> bool:
    return len(piece) > _MOST_SWOLLEN_LINE * (1 + (piece.count(b"\n") or piece.count(b"\r")))


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252")
