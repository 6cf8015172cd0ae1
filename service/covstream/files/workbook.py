"""A sheet of a workbook, read by the rules of any other grid."""

from itertools import islice
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from covstream.errors import CovstreamError
from covstream.files.body import read_grid
from covstream.files.options import Request
from covstream.files.table import Table, listed
from covstream.files.text import Text


def read_workbook(text: Text, request: Request) -> Table:
    options = request.options
    try:
        workbook = CalamineWorkbook.from_filelike(text.contents.stream)
        names = workbook.sheet_names
        name = options.sheet or names[0]
        if name not in names:
            raise CovstreamError(f"{text.name} has no sheet {name!r}, only {listed(names)}")
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise CovstreamError(f"{text.name} is a workbook that cannot be read: {error}") from None
    if len(names) > 1 and not options.sheet:
        text.note(f"the sheet {name!r} is read; give --sheet for {listed(names[1:])}")
    text.line = len(rows)
    numbered = islice(enumerate(rows, 1), options.first_line - 1, options.last_line)
    lines = ((line, list(map(_written, cells))) for line, cells in numbered)
    return read_grid(text, (row for row in lines if any(map(str.strip, row[1]))), request)[0]


def _written(cell: Any) -> str:
    """A cell as CSV would hold it, with every digit."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
