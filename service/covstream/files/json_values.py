"""Cuts a file into its JSON values, of which it holds only one at a time."""

import json
import re
from collections.abc import Iterator

from covstream.decode.json.values import KEEP_ALIVES
from covstream.files.table import Line
from covstream.files.text import SWOLLEN_BYTES, Text

_MOST_CHARACTERS = 256 << 20
_LINES_TO_TELL = 10
_NOT_SPACE = re.compile(r"[^\s\ufeff\x1a]")
_STARTS_JSON = re.compile(r'[{[]$|\{"|\[(?:(?:-?\d[\d.]*|null|"[^"]*"),)*[{[]')
_ARRAY_OF_VALUES = re.compile(r'\[(?:(?:-?\d[\d.eE+-]*|null|NaN|true|false|"[^"]*")(?:,|\]$|$))+$')
_KEEP_ALIVE = re.compile(rf"(?:{'|'.join(KEEP_ALIVES)})(?!\S)", re.IGNORECASE)
_DECODER = json.JSONDecoder()


def is_json(start: bytes) -> bool:
    """Whether a file that starts so is meant as JSON. A header such as `[m/s]` is not."""
    lines = start.decode("utf-8-sig", "replace").splitlines()[:_LINES_TO_TELL]
    compact = ["".join(line.split()) for line in lines if line.strip()]
    if any(map(_STARTS_JSON.match, compact)):
        return True
    return bool(compact) and bool(compact[0] in ("{}", "[]") or _ARRAY_OF_VALUES.match(compact[0]))


class JsonValues:
    """A file's values with their lines."""

    def __init__(self, text: Text, pieces: Iterator[bytes], split: bool) -> None:
        """With `split`, the rows of an outermost array come one by one."""
        self._text, self._pieces, self._split = text, pieces, split
        self._buffer, self._at, self._rest = "", 0, b""
        self._line = 1

    def __iter__(self) -> Iterator[Line]:
        while first := self._next_character():
            if first == "[" and self._split and self._holds_rows():
                yield from self._elements()
            elif first.isalpha() and (word := _KEEP_ALIVE.match(self._buffer, self._at)):
                self._move_to(word.end())
                yield self._line, word[0]
            else:
                yield self._value()

    def _elements(self) -> Iterator[Line]:
        mark = "["
        while mark != "]":
            self._at += 1
            self._next_character()
            yield self._value()
            if (mark := self._next_character()) not in (",", "]"):
                raise self._text.error(self._line, "not JSON: an array lacks a comma, or its end")
        self._at += 1

    def _holds_rows(self) -> bool:
        while not (inner := _NOT_SPACE.search(self._buffer, self._at + 1)) and self._read_more():
            pass
        return bool(inner and inner[0] in "[{")

    def _next_character(self) -> str:
        while not (found := _NOT_SPACE.search(self._buffer, self._at)):
            self._move_to(len(self._buffer))
            if not self._read_more():
                return ""
        self._move_to(found.start())
        if found[0].isalnum() and self._buffer.find("\n", self._at) < 0:
            self._read_more()  # a bare word or number does not show where it ends
        return found[0]

    def _value(self) -> Line:
        line = self._line
        while True:
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                # No token spans lines, so a fault before a line end is not for want of more text.
                if "\n" in self._buffer[error.pos :] or not self._read_more():
                    fault = len(self._buffer[: error.pos].rstrip())
                    line += self._buffer.count("\n", self._at, fault)
                    raise self._text.error(line, f"not JSON: {error.msg}") from None
            except (RecursionError, ValueError):
                raise self._text.error(line, "nested too deeply, or a number is too long") from None
            else:
                self._move_to(end)
                return line, value

    def _move_to(self, at: int) -> None:
        self._line += self._buffer.count("\n", self._at, at)
        self._text.line, self._at = self._line, at

    def _read_more(self) -> bool:
        """At least double what is unread, so that a long value is parsed only a few times."""
        unread = self._buffer[self._at :]
        most = SWOLLEN_BYTES if self._text.is_swollen() else _MOST_CHARACTERS
        if len(unread) > most:
            problem = f"a value is longer than {most >> 20} MiB"
            remedy = "write an array of rows, or one a line"
            remedy += ", or unpack the file first" if most < _MOST_CHARACTERS else ""
            raise self._text.error(self._line, f"{problem}; {remedy}")
        data = bytearray(self._rest)
        for piece in self._pieces:
            data += piece
            if len(data) - len(self._rest) > min(len(unread), most - len(unread)):
                break
        if not data:
            return False
        # Hold back what may be part of a character, unless the file has ended.
        end = len(data) if data == self._rest else len(data.rstrip(bytes(range(128, 256))))
        self._rest = bytes(data[end:])
        self._buffer, self._at = unread + self._text.decode(bytes(data[:end]), self._line), 0
        return True
