"""How kernels are compiled, and the array types that they take."""

import gc
import re
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
from numba import types
from numba.core import caching, codegen, compiler, event, registry, runtime
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = NDArray[np.void]
"""An array with named fields. In a kernel, its items are views, as they are in NumPy."""
_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^from covstream\.([\w.]+) import (\w*)", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile with no fast-math: the two-part mean depends on strict IEEE arithmetic."""
    return _compiled(function, _nrt=True, forceinline=False)


def inplace(function: _Function) -> _Function:
    """A kernel that neither makes nor returns an array, and so counts no references."""
    return _compiled(function, _nrt=False, forceinline=False)


def inner(function: _Function) -> _Function:
    """An `inplace` kernel that is inlined into its callers."""
    return _compiled(function, _nrt=False, forceinline=True)


def when_compiling(notify: Callable[[], None]) -> AbstractContextManager[object]:
    """Within this context, `notify` is called before the first kernel that is not in the cache."""
    context: AbstractContextManager[object]
    context = event.install_listener("numba:compile", _FirstCompile(notify))
    return context


class _FirstCompile(event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify, self._started = notify, False

    def on_start(self, _: object) -> None:
        if not self._started:
            self._started = True
            self._notify()
            gc.freeze()  # compiling makes much garbage; spare each collection all that was imported

    def on_end(self, _: object) -> None:
        pass


class _Built(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel's LLVM code, which is optimised once, when its callees have been linked in."""

    def _optimize_functions(self, module: object) -> None:
        pass


class _Unbuilt(_Built):
    """A callee's LLVM code, which is optimised and built only as part of its caller.

    Left to itself, Numba builds it alone and then again at each level of calls above it, which
    doubles the wait at a first start.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        state = self.state
        library = _Unbuilt if state.flags.no_cpython_wrapper else _Built
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _Callee(registry.CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """Numba would compile a callee afresh for each constant that it is passed."""
        return super().get_call_template(tuple(map(types.unliteral, args)), keywords)


class _Kernel(registry.CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Other kernels are given `callee` in its place."""

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Machine code needs only Numba's runtime.

        Numba would first load all that its compiler needs, and SciPy, which doubles a warm start.
        """
        runtime.rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _compiled(function: _Function, **options: object) -> _Function:
    # Numba sees a change to a kernel's own file, but not to the files that it imports. Naming each
    # cache entry after them all keeps stale machine code from being run.
    function.__qualname__ += f"_{_stamp(Path(function.__code__.co_filename)):08x}"
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    entry = _Kernel(function, targetoptions=options, pipeline_class=_Compiler)
    options = options | {"no_cpython_wrapper": True}
    entry.callee = _Callee(function, targetoptions=options, pipeline_class=_Compiler)
    with suppress(RuntimeError):  # no cache folder is writable
        entry._cache = _Cache(function)
    return cast(_Function, entry)


@cache
def _stamp(path: Path) -> int:
    """A checksum of a source file, and of the modules here that it imports, directly or not."""
    if not path.is_file():
        return 0
    source, package = path.read_bytes(), Path(__file__).parents[1]
    stamps = []
    for module, name in _IMPORT.findall(source):
        found = package.joinpath(*module.decode().split("."))
        if found.is_dir():
            found /= name.decode()
        stamps.append(_stamp(found.with_suffix(".py")))
    return zlib.crc32(source + repr(stamps).encode())
