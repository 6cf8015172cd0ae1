"""Rounds intervals outward to few decimal digits, so that they print short."""

import math
from fractions import Fraction

import numpy as np

from covstream.kernels.jit import Floats, inner, inplace

_SLACK = 0.999e-3  # of an interval's width: how far each end may move
_MOST = 300


def _split_power(exponent: int) -> tuple[float, float]:
    """A power of ten as its first 20 bits, and the rest."""
    power = Fraction(10) ** exponent
    mantissa, scale = math.frexp(power)
    head = math.ldexp(round(mantissa * 2**20), scale - 20)
    return head, float(power - Fraction(head))


# A short whole number times a head is exact, so adding its product with the rest rounds only once:
# to the float that the decimal is read as, and that is therefore printed as that decimal.
_HEADS, _RESTS = np.array([_split_power(k) for k in range(-_MOST, _MOST + 1)]).T.copy()


@inner
def _round_down(value: float, slack: float, exponent: int) -> float:
    """To a multiple of 10**exponent, or of ten times that if there is one within `slack`."""
    per_unit = _HEADS[_MOST - exponent] + _RESTS[_MOST - exponent]
    units = value * per_unit
    fine, coarse = np.floor(units), 10 * np.floor(units * 0.1)
    chosen = coarse if units - coarse <= slack * per_unit else fine
    rounded = chosen * _HEADS[_MOST + exponent] + chosen * _RESTS[_MOST + exponent]
    return float(rounded if value - slack <= rounded <= value else value)


@inplace
def round_outward(lower: Floats, upper: Floats) -> None:
    """Widen each interval, at each end by less than a thousandth of its width."""
    for i in range(len(lower)):
        slack = _SLACK * (upper[i] - lower[i])
        if 1e-299 < slack < 1e299:
            exponent = math.floor(math.log10(slack))
            lower[i] = _round_down(lower[i], slack, exponent)
            upper[i] = 0.0 - _round_down(-upper[i], slack, exponent)
