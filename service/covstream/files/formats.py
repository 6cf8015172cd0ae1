"""Picks the reader for a file by what it holds, whatever its name."""

from itertools import chain

from covstream.files.containers import Kind, require
from covstream.files.delimited import read_delimited
from covstream.files.json_files import read_json
from covstream.files.json_values import is_json
from covstream.files.options import Request
from covstream.files.table import Table
from covstream.files.text import Text


def read_table(text: Text, request: Request) -> Table:
    if text.contents.kind is Kind.PARQUET:
        require("pyarrow", f"{text.name} is a Parquet file")
        from covstream.files.parquet import read_parquet

        return read_parquet(text)
    if text.contents.kind is Kind.WORKBOOK:
        require("python_calamine", f"{text.name} is a workbook")
        from covstream.files.workbook import read_workbook

        return read_workbook(text, request)
    pieces = text.pieces()
    start = next(pieces, b"")
    said_to_be_a_grid = request.options.delimiter or request.options.header_line is not None
    read = read_json if is_json(start) and not said_to_be_a_grid else read_delimited
    return read(text, chain([start], pieces), request)
