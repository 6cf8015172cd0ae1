"""Parquet files, a batch of rows at a time. A row's number stands for its line."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from covstream.errors import CovstreamError
from covstream.files.columnar import Columns, as_cells, as_matrix
from covstream.files.table import CHUNK_ROWS, Block, Column, Plan, Rows, Table
from covstream.files.text import Text
from covstream.kernels.jit import Floats
from covstream.stats.estimators import LARGEST_VALUE

_BATCH_VALUES = 1 << 18
_UNNAMED_INDEX = "__index_level_"  # as pandas stores one


def read_parquet(text: Text) -> Table:
    with _reading(text):
        file = pyarrow.parquet.ParquetFile(text.contents.stream, buffer_size=1 << 20)
        first = next(file.iter_batches(CHUNK_ROWS), None)
        arrays = _leaves(first) if first else {}
        rows = list(enumerate(zip(*map(as_cells, arrays.values()), strict=True), 1))
    columns = [
        Column(name, name, itemgetter(i), i)
        for i, (name, array) in enumerate(arrays.items())
        if not (name.startswith(_UNNAMED_INDEX) and pa.types.is_integer(array.type))
    ]

    def blocks(plan: Plan) -> Iterator[Block]:
        with _reading(text):
            for batch in file.iter_batches(max(CHUNK_ROWS, _BATCH_VALUES // len(arrays))):
                own = dict(enumerate(_leaves(batch).values()))
                numbers = _numbers([own[column.index] for column in plan.numbers])
                lines = text.line + 1 + np.arange(len(batch))
                text.line += len(batch)
                yield Columns(own, numbers, lines)

    return Table(columns, Rows(rows), blocks)


@contextmanager
def _reading(text: Text) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, OverflowError) as error:
        problem = str(error).strip().partition("\n")[0]
        raise CovstreamError(f"cannot read {text.name} as Parquet: {problem}") from None


def _leaves(batch: pa.RecordBatch) -> dict[str, pa.Array]:
    """Each column, with the fields of a struct named by JSON Pointer."""
    named = zip(batch.schema.names, batch.columns, strict=True)
    return dict(leaf for name, array in named for leaf in _fields(name, array))


def _fields(name: str, array: pa.Array, above: str = "") -> Iterator[tuple[str, pa.Array]]:
    if pa.types.is_struct(array.type):
        for field, inner in zip(array.type, array.flatten(), strict=True):
            yield from _fields(field.name, inner, f"{above}/{name}")
    else:
        plain = array.cast(pa.string()) if array.type == pa.large_string() else array
        yield f"{above}/{name}" if above else name, plain


def _numbers(arrays: Sequence[pa.Array]) -> Floats | None:
    if not all(pa.types.is_integer(a.type) or pa.types.is_floating(a.type) for a in arrays):
        return None
    numbers = as_matrix([array.cast(pa.float64(), safe=False) for array in arrays])
    return None if (abs(numbers) > LARGEST_VALUE).any() else numbers
