"""Small symmetric matrices, which these keep exactly symmetric.

Every sum runs in the order of the features, so a row and a column of zeros change no digit.
"""

import math
from typing import Any

from covstream.kernels.jit import Floats, inner, inplace
from covstream.kernels.lanes import LANES, load, multiply_add, spread, store

_LEAST_PIVOT = 1e-12


@inner
def _load(array: Floats, at: int, left: int) -> Any:
    return load(array, at, 0, LANES) if left >= LANES else load(array, at, 0, left)


@inner
def _store(array: Floats, at: int, left: int, values: Any) -> None:
    """Some CPUs take many times longer over a store with a mask, even one that hides nothing."""
    if left >= LANES:
        store(array, at, 0, LANES, values)
    else:
        store(array, at, 0, left, values)


@inplace
def multiply(matrix: Floats, n: int, vector: Floats, product: Floats) -> float:
    """Multiply the leading n x n block by a vector, and return the quadratic form."""
    width = matrix.shape[1]
    for j in range(0, n, 2 * LANES):  # two sums at once, since each step waits for the last
        k, left, right = j + LANES, spread(0.0), spread(0.0)
        for i in range(n):
            left = multiply_add(spread(vector[i]), _load(matrix, i * width + j, n - j), left)
            right = multiply_add(spread(vector[i]), _load(matrix, i * width + k, n - k), right)
        _store(product, j, n - j, left)
        _store(product, k, n - k, right)
    form = 0.0
    for i in range(n):
        form += vector[i] * product[i]
    return form


@inplace
def add_square(matrix: Floats, n: int, vector: Floats, sign: float) -> None:
    """Add a vector's outer product to the leading n x n block, or with a sign of -1 subtract it."""
    width = matrix.shape[1]
    for i in range(n):
        factor = spread(sign * vector[i])
        for j in range(0, n, LANES):
            values, old = _load(vector, j, n - j), _load(matrix, i * width + j, n - j)
            _store(matrix, i * width + j, n - j, multiply_add(factor, values, old))


@inplace
def sweep(matrix: Floats, n: int, k: int, vector: Floats) -> None:
    """The symmetric sweep operator on pivot k of the leading n x n block. `vector` is scratch.

    Sweeping a set of pivots leaves minus their block's inverse, the regression of the others on
    them, and the Schur complement. A pivot of zero is an unused feature, and is passed over.
    """
    if matrix[k, k] == 0:
        return
    root = 1 / math.sqrt(max(matrix[k, k], _LEAST_PIVOT))
    for i in range(n):
        vector[i] = matrix[k, i] * root
    add_square(matrix, n, vector, -1.0)
    for i in range(n):
        matrix[k, i] = matrix[i, k] = vector[i] * root
    matrix[k, k] = -root * root


@inplace
def copy_block(target: Floats, source: Floats, first: int, n: int, factor: float) -> None:
    """Set the target's leading n x n block to a multiple of the source's from (first, first)."""
    for i in range(n):
        for j in range(0, n, LANES):
            values = _load(source, (first + i) * source.shape[1] + first + j, n - j)
            _store(target, i * target.shape[1] + j, n - j, values * spread(factor))


@inplace
def rescale(matrix: Floats, factors: Floats, factor: float) -> None:
    """Multiply entry (i, j) by `factors[i]`, by `factors[j]` and by `factor`."""
    n = len(matrix)
    for i in range(n):
        for j in range(0, n, LANES):
            both = spread(factors[i]) * _load(factors, j, n - j) * spread(factor)
            _store(matrix, i * n + j, n - j, _load(matrix, i * n + j, n - j) * both)
