"""A program that prints a sheet of the workbook on its standard input, as lines of JSON.

calamine holds every cell up to the furthest one that is used, so a tiny file can ask for any amount
of memory, and its process aborts if that is refused. So it gets a process of its own, with limits.

Its arguments are the limits, in bytes and seconds, and perhaps a sheet's name. It prints the names
of the sheets, with the chosen one first, then each row that is not empty after its number, and then
null. In place of any of these, a string says what is wrong.
"""

import io
import json
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum
from python_calamine import SheetVisibleEnum as Visibility

_FIGURE = re.compile(r"\W*\d")


def _limit(memory: int, seconds: int) -> None:
    with suppress(ImportError):  # Windows has no such limits
        import resource

        limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_AS: memory, resource.RLIMIT_CPU: seconds}
        for kind, most in limits.items():
            with suppress(ValueError, OSError):  # it is lower already
                resource.setrlimit(kind, (most, most))


def _messages(wanted: str | None) -> Iterator[Any]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = [own for own in workbook.sheets_metadata if own.typ == SheetTypeEnum.WorkSheet]
    shown = [own.name for own in sheets if own.visible == Visibility.Visible]
    names = [own.name for own in sheets]
    if wanted and wanted not in names:
        yield f"has no sheet {wanted!r}, only {', '.join(map(repr, names))}"
        return
    candidates = [wanted] if wanted else shown or names
    # A cover sheet may come first, with only words on it.
    for test in _has_figures, lambda sheet: sheet.height:
        for name in candidates:
            if test(sheet := workbook.get_sheet_by_name(name)):
                yield [name, *(other for other in candidates if other != name)]
                yield from _rows(sheet)
                yield None
                return
    yield "is empty"


def _has_figures(sheet: CalamineSheet) -> bool:
    cells = (cell for row in (sheet.iter_rows() if sheet.height else ()) for cell in row)
    return any(_FIGURE.match(str(cell)) for cell in cells if cell != "")


def _rows(sheet: CalamineSheet) -> Iterator[tuple[int, list[str]]]:
    """Cells that are merged down a column all have the value of the first."""
    left = sheet.start[1] if sheet.start else 0
    merges: dict[int, dict[int, int]] = {}
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if bottom > top and 0 <= column - left < sheet.width:
            merges.setdefault(top, {})[column - left] = bottom
    merged: dict[int, tuple[int, str]] = {}
    for row, values in enumerate(sheet.iter_rows()):
        if values.count("") == len(values):
            continue
        cells = list(map(_written, values))
        merged |= {i: (bottom, cells[i]) for i, bottom in merges.get(row, {}).items()}
        for i, (bottom, cell) in merged.items():
            if row <= bottom:
                cells[i] = cell
        if any(map(str.strip, cells)):
            yield row + 1, [""] * left + cells


def _written(cell: Any) -> str:
    """A cell as CSV would hold it, with every digit."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def main(memory: str, seconds: str, sheet: str | None = None) -> None:
    _limit(int(memory), int(seconds))
    try:
        sys.stdout.writelines(json.dumps(message) + "\n" for message in _messages(sheet))
    except CalamineError as error:
        print(json.dumps(f"is a workbook that cannot be read: {error}"))


if __name__ == "__main__":
    main(*sys.argv[1:])
