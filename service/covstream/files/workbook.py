"""A sheet of a workbook, read by the rules of any other grid."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from covstream.errors import CovstreamError
from covstream.files.body import read_grid
from covstream.files.options import Request
from covstream.files.table import Line, Table, listed
from covstream.files.text import Text

_READER = Path(__file__).with_name("sheet_reader.py")
_MEMORY, _MEMORY_A_BYTE = 512 << 20, 100
_SECONDS, _SECONDS_A_BYTE = 10, 10e-6


def read_workbook(text: Text, request: Request) -> Table:
    options = request.options
    messages = _messages(text, options.sheet)
    name, *others = next(messages)
    if others:
        text.note(f"the sheet {name!r} is read; give --sheet for {listed(others)}")

    def rows() -> Iterator[Line]:
        for line, cells in messages:
            if options.last_line and line > options.last_line:
                return
            text.line = line
            if line >= options.first_line:
                yield line, cells

    return read_grid(text, rows(), request)[0]


def _messages(text: Text, sheet: str | None) -> Iterator[Any]:
    """What the reader prints, as it comes."""
    stream = text.contents.stream
    size = stream.seek(0, os.SEEK_END)
    memory, seconds = _MEMORY + _MEMORY_A_BYTE * size, int(_SECONDS + _SECONDS_A_BYTE * size)
    # -P keeps this folder's modules from hiding those of the standard library.
    command = [sys.executable, "-P", str(_READER), str(memory), str(seconds), sheet or ""]
    reader = text.stack.enter_context(
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
    )
    text.stack.callback(reader.kill)
    assert reader.stdin
    assert reader.stdout
    stream.seek(0)
    with suppress(BrokenPipeError), reader.stdin:
        shutil.copyfileobj(stream, reader.stdin)
    for line in reader.stdout:
        if not line.endswith(b"\n"):
            break
        if (message := json.loads(line)) is None:
            return
        if isinstance(message, str):
            raise CovstreamError(f"{text.name} {message}")
        yield message
    raise CovstreamError(
        f"{text.name} cannot be read within {memory >> 20:,} MiB and {seconds} s, the limits for "
        "a workbook of its size; delete any stray cell far from the table, or save the sheet as CSV"
    )
