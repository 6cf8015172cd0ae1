"""Parquet files, a batch of rows at a time. A row's number stands for its line.

Only the columns that are asked for are decoded.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from covstream.errors import CovstreamError
from covstream.files.columnar import Columns, as_cells, as_matrix
from covstream.files.table import CHUNK_ROWS, INDEX_NAMES, Block, Column, Plan, Table
from covstream.files.text import Text
from covstream.kernels.jit import Floats
from covstream.records.messages import MAX_KEY_BYTES
from covstream.stats.estimators import LARGEST_VALUE

_BATCH_VALUES = 1 << 18
_UNNAMED_INDEX = "__index_level_0__"  # as pandas stores one
_SMALL_COLUMN = 1 << 20


class _Leaf(NamedTuple):
    """A column, or a field of a struct."""

    path: tuple[str, ...]
    type: pa.DataType

    @property
    def name(self) -> str:
        return "/" + "/".join(self.path) if self.path[1:] else self.path[0]

    @property
    def dotted(self) -> str:
        """The name in Parquet's own metadata."""
        return ".".join(self.path)


class _Undecoded:
    """Stands for each cell of a column that could hold neither numbers, names nor times."""

    def __init__(self, what: str) -> None:
        self._what = what

    def __repr__(self) -> str:
        return self._what


def read_parquet(text: Text) -> Table:
    with _reading(text):
        file = _File(text)
    columns = []
    for i, leaf in enumerate(file.leaves):
        is_index = leaf.name.startswith("__index_level_")
        aliases = INDEX_NAMES if leaf.name == _UNNAMED_INDEX else ()
        hidden = is_index and pa.types.is_integer(leaf.type)
        columns.append(Column(leaf.name, leaf.name, index=i, aliases=aliases, hidden=hidden))
    return Table(columns, _Head(file), file.blocks)


class _File:
    def __init__(self, text: Text) -> None:
        self._text = text
        metadata = pyarrow.parquet.read_metadata(text.contents.stream)
        stored = list(metadata.schema)
        self._file = pyarrow.parquet.ParquetFile(
            text.contents.stream,
            metadata=metadata,
            buffer_size=1 << 20,
            pre_buffer=False,
            # A text that is stored once is then held once, however many rows have it.
            read_dictionary=[own.path for own in stored if own.physical_type == "BYTE_ARRAY"],
            coerce_int96_timestamp_unit="ms",  # nanoseconds reach only from 1677 to 2262
        )
        self._instants = {own.path for own in stored if own.physical_type == "INT96"}
        self._sizes = _sizes_of_texts(metadata)
        self.rows: int = metadata.num_rows
        self.leaves = [leaf for field in self._file.schema_arrow for leaf in _leaves(field)]

    def undecoded(self, column: Column) -> _Undecoded | None:
        leaf = self.leaves[column.index]
        if pa.types.is_nested(getattr(leaf.type, "storage_type", leaf.type)):
            return _Undecoded("a list or a map")
        if self._sizes[leaf.dotted] > max(_SMALL_COLUMN, MAX_KEY_BYTES * self.rows):
            return _Undecoded("a long text")
        return None

    def batches(self, columns: Sequence[Column], size: int) -> Iterator[dict[int, pa.Array]]:
        leaves = {column.index: self.leaves[column.index] for column in columns}
        with _reading(self._text):
            names = [leaf.dotted for leaf in leaves.values()]
            for batch in self._file.iter_batches(size, columns=names):
                yield {i: self._array(batch, leaf) for i, leaf in leaves.items()}

    def blocks(self, plan: Plan) -> Iterator[Block]:
        text, columns = self._text, [*plan.numbers, *plan.labels, *plan.times]
        for column in columns:
            if what := self.undecoded(column):
                raise text.error(1, f"{what} is not a number, a name or a time", column.label)
        for arrays in self.batches(columns, max(CHUNK_ROWS, _BATCH_VALUES // len(columns))):
            count = len(arrays[columns[0].index])
            lines = text.line + 1 + np.arange(count)
            text.line += count
            yield Columns(arrays, _numbers([arrays[c.index] for c in plan.numbers]), lines)

    def _array(self, batch: pa.RecordBatch, leaf: _Leaf) -> pa.Array:
        array = batch.column(batch.schema.names.index(leaf.path[0]))
        for step in leaf.path[1:]:
            array = array.flatten()[array.type.get_field_index(step)]
        if leaf.dotted in self._instants:  # which Spark and Hive write in UTC
            return array.cast(pa.timestamp("ms", "UTC"))
        return array


class _Head(Block):
    """The first rows. A column is decoded when it is looked at."""

    def __init__(self, file: _File) -> None:
        self._file = file
        self.lines = 1 + np.arange(min(CHUNK_ROWS, file.rows))

    def _cells(self, column: Column) -> list[Any]:
        if what := self._file.undecoded(column):
            return [what] * len(self.lines)
        cells: list[Any] = []
        for arrays in self._file.batches([column], CHUNK_ROWS):
            cells += as_cells(arrays[column.index])
            if len(cells) >= CHUNK_ROWS:
                break
        return cells[:CHUNK_ROWS]


@contextmanager
def _reading(text: Text) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        problem = str(error).strip().partition("\n")[0]
        raise CovstreamError(f"cannot read {text.name} as Parquet: {problem}") from None


def _leaves(field: pa.Field, above: tuple[str, ...] = ()) -> Iterator[_Leaf]:
    if pa.types.is_struct(field.type):
        for inner in field.type:
            yield from _leaves(inner, (*above, field.name))
    else:
        yield _Leaf((*above, field.name), field.type)


def _sizes_of_texts(metadata: pyarrow.parquet.FileMetaData) -> Counter[str]:
    """The bytes that each column of text or of bytes takes once it is decompressed."""
    texts = [i for i, own in enumerate(metadata.schema) if "BYTE_ARRAY" in own.physical_type]
    sizes: Counter[str] = Counter()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, texts):
            sizes[chunk.path_in_schema] += chunk.total_uncompressed_size
    return sizes


def _numbers(arrays: Sequence[pa.Array]) -> Floats | None:
    kinds = [array.type for array in arrays]
    if not kinds or not all(pa.types.is_integer(k) or pa.types.is_floating(k) for k in kinds):
        return None
    numbers = as_matrix([array.cast(pa.float64(), safe=False) for array in arrays])
    return None if (abs(numbers) > LARGEST_VALUE).any() else numbers
