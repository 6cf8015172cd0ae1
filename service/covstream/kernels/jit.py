"""How kernels are compiled, and the array types that they take."""

import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Numba sees a change to a kernel's own file, but not to the files of the kernels that it calls.
# Naming each cache entry after all the kernels' sources keeps stale machine code from being run.
_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parents[1].glob("*/*.py")))
_STAMP = zlib.crc32(b"".join(filter(re.compile(b"@kernel|@inner|@intrinsic").search, _SOURCES)))


def kernel(function: _Function) -> _Function:
    """Compile with no fast-math: the two-part mean depends on strict IEEE arithmetic."""
    return _compiled(function, is_inner=False)


def inner(function: _Function) -> _Function:
    """A kernel that neither makes nor returns an array. It is inlined and counts no references."""
    return _compiled(function, is_inner=True)


def _compiled(function: _Function, is_inner: bool) -> _Function:
    function.__qualname__ += f"_{_STAMP:08x}"
    options = {"nogil": True, "error_model": "numpy", "_nrt": not is_inner, "forceinline": is_inner}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(_Function, numba.njit(**options)(function))
