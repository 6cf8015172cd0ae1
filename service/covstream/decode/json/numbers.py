"""A kernel that reads a JSON number as the nearest float64, or declines to.

The digits, as a 64-bit integer, are multiplied by a 128-bit power of ten (Eisel and Lemire's
idea). Where that leaves the rounding in any doubt, the number is left to the careful reader.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numba.extending import intrinsic

from covstream.decode.scanning.found import UNSURE
from covstream.kernels.jit import inner
from covstream.kernels.scanning import SPAN, Text, eight_bytes, outside

DECLINED = -1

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
def _high_product(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@inner
def _eight_digits(word: np.uint64) -> np.uint64:
    word = ((word & _u(0x0F0F0F0F0F0F0F0F)) * _u(10 << 8 | 1)) >> _u(8)
    word = ((word & _u(0x00FF00FF00FF00FF)) * _u(100 << 16 | 1)) >> _u(16)
    return ((word & _u(0x0000FFFF0000FFFF)) * _u(10_000 << 32 | 1)) >> _u(32)


@inner
def _append(value: np.uint64, text: Text, at: int, count: int) -> np.uint64:
    """Append one or more digits to `value`, which wraps if there are too many."""
    while count > 8:
        value = value * _u(10**8) + _eight_digits(eight_bytes(text, at))
        at, count = at + 8, count - 8
    last = _eight_digits(eight_bytes(text, at) << _u(64 - 8 * count))
    return _u(value * _TENS[_u(count)] + last)


@inner
def read_number(text: Text, at: int) -> tuple[float, int]:
    """The number at `at` and the position after it, which is DECLINED if there is none."""
    # Where the number ends depends on few steps, so the CPU can start on the next meanwhile.
    first, negative = at, text[_u(at)] == _MINUS
    stops = outside(text, first, _ZERO, 10) ^ _u(negative)
    start, at = first + negative, first + int(np.int64(trailing_zeros(stops)))
    count, exponent = at - start, 0
    if (count == 0) | ((count > 1) & (text[_u(start)] == _ZERO)):
        return 0.0, DECLINED
    digits = _append(_u(0), text, start, count)
    if text[_u(at)] == _POINT:
        point, at = at, first + int(np.int64(trailing_zeros(stops & (stops - _u(1)))))
        exponent = point + 1 - at
        if exponent == 0 or at - first >= SPAN:
            return 0.0, DECLINED
        while count - exponent > _MOST_DIGITS and exponent < -1:
            if text[_u(point - exponent)] != _ZERO:
                break
            exponent += 1  # a decimal's scale pads it with zeros
        digits, count = _append(digits, text, point + 1, -exponent), count - exponent
        while count > _MOST_DIGITS and (text[_u(start)] == _ZERO or start == point):
            start, count = start + 1, count - (text[_u(start)] == _ZERO)  # these take no room
    if text[_u(at)] | 0x20 == _E:
        sign = text[_u(at + 1)]
        start = at + 1 + ((sign == _MINUS) | (sign == _PLUS))
        at = start + int(np.int64(trailing_zeros(outside(text, start, _ZERO, 10))))
        if not 1 <= at - start <= 4:
            return 0.0, DECLINED
        written = int(np.int64(_append(_u(0), text, start, at - start)))
        exponent += -written if sign == _MINUS else written
    if count > _MOST_DIGITS or not _LEAST <= exponent <= _MOST:
        return UNSURE, at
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
        return UNSURE, at
    bits = ((_POWERS[power, 2] + upper - zeros) << _u(52)) + (high >> (_u(10) + upper))
    bits += _u(rest >= half) | (_u(negative) << _u(63))
    return float(_u(bits).view(np.float64)), at
