"""A kernel that reads a JSON number as the nearest float64, or declines to.

The digits, as a 64-bit integer, are multiplied by a 128-bit power of ten (Eisel and Lemire's
idea). Where that leaves the rounding in any doubt, the number is left to a library's parser.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from covstream.stats.jit import kernel

Text = NDArray[np.uint8]
DECLINED = -1
PADDING = b"\0" * 8
"""What must follow a text, as it is read eight bytes at a time."""

_u = np.uint64
_LEAST, _MOST = -290, 280  # within these exponents every result is a normal number
_MOST_DIGITS = 19
_ZERO, _POINT, _MINUS, _PLUS, _E = b"0.-+e"


def _power_of_ten(exponent: int) -> tuple[int, int, int]:
    """The power's first 128 bits, rounded down, and the biased exponent that goes with them."""
    power = Fraction(10) ** exponent
    top = power.numerator.bit_length() - power.denominator.bit_length() - (exponent < 0)
    return *divmod(int(power * Fraction(2) ** (127 - top)), 2**64), top + 1023 + 62


_POWERS = np.array([_power_of_ten(e) for e in range(_LEAST, _MOST + 1)], dtype=np.uint64)
_TENS = np.array([10**n for n in range(9)], dtype=np.uint64)


@intrinsic  # type: ignore[untyped-decorator]
def eight_bytes(_: Any, text: Any, at: Any) -> Any:
    """The little-endian word that starts at `text[at]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return types.uint64(text, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def _high_product(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@kernel
def _digits(text: Text, at: int, value: np.uint64) -> tuple[np.uint64, int]:
    """Append the digits at `at` to `value`, which wraps if there are too many."""
    while True:
        word = eight_bytes(text, at) ^ _u(0x3030303030303030)
        others = ((word + _u(0x7676767676767676)) | word) & _u(0x8080808080808080)
        count = int(trailing_zeros(others)) >> 3
        if count == 0:
            return value, at
        word <<= _u(64 - 8 * count)
        word = (word * _u(10) + (word >> _u(8))) & _u(0x00FF00FF00FF00FF)
        word = (word * _u(100) + (word >> _u(16))) & _u(0x0000FFFF0000FFFF)
        word = (word * _u(10_000) + (word >> _u(32))) & _u(0xFFFFFFFF)
        value, at = value * _TENS[_u(count)] + word, at + count
        if count < 8:
            return value, at


@kernel
def read_number(text: Text, at: int) -> tuple[float, int]:
    """The number at `at` and the position after it, which is DECLINED if it was not read."""
    negative = text[_u(at)] == _MINUS
    start = at + negative
    digits, at = _digits(text, start, _u(0))
    count, exponent = at - start, 0
    if count == 0 or (count > 1 and text[_u(start)] == _ZERO):
        return 0.0, DECLINED
    if text[_u(at)] == _POINT:
        start = at + 1
        if count == 1 and digits == 0:  # leading zeros take no room
            count = 0
            while text[_u(start - count)] == _ZERO:
                count -= 1
        digits, at = _digits(text, start, digits)
        if at == start:
            return 0.0, DECLINED
        count, exponent = count + at - start, start - at
    if text[_u(at)] | 0x20 == _E:
        sign = text[_u(at + 1)]
        start = at + 1 + (sign in (_MINUS, _PLUS))
        written, at = _digits(text, start, _u(0))
        if not 1 <= at - start <= 4:
            return 0.0, DECLINED
        exponent += int(np.int64(written)) * (-1 if sign == _MINUS else 1)
    if count > _MOST_DIGITS or not _LEAST <= exponent <= _MOST:
        return 0.0, DECLINED
    if digits == 0:
        return -0.0 if negative else 0.0, at

    power, zeros = _u(exponent - _LEAST), leading_zeros(digits)
    digits <<= zeros
    carried = _high_product(digits, _POWERS[power, 1])
    low = digits * _POWERS[power, 0] + carried
    high = _high_product(digits, _POWERS[power, 0]) + _u(low < carried)
    upper = high >> _u(63)
    half = _u(512) << upper  # of the last place that is kept
    rest = high & (half + half - _u(1))
    # The true product is above (high, low) by less than 2.
    if (rest == half and low == 0) or (rest + _u(1) == half and ~low < _u(2)):
        return 0.0, DECLINED
    bits = ((_POWERS[power, 2] + upper - zeros) << _u(52)) + (high >> (_u(10) + upper))
    bits += _u(rest >= half) | (_u(negative) << _u(63))
    return float(_u(bits).view(np.float64)), at
