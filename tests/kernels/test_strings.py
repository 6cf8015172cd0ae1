"""Columns of byte strings and their numbering, against MessagePack and a dict."""

import random

import msgspec
import numpy as np
import pytest

from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings


@pytest.mark.parametrize("count", [0, 1, 15, 16, 65_535, 65_536])
def test_any_number_of_strings_packs_as_messagepack_does(count):
    items = [b"%d" % i for i in range(count)]
    assert Strings.of(items).pack() == msgspec.msgpack.encode(items)
    assert Strings.of(items)[np.arange(count)[::-3]].tolist() == items[::-3]


def test_sizes_at_each_width_of_length():
    sizes = [0, 1, 255, 256, 65_535, 65_536]
    assert Strings.of([*map(bytes, sizes), None]).sizes().tolist() == [*sizes, 0]


@pytest.mark.parametrize(
    "packed", [b"", b"\x91\xc4\x01a", b"\x92\xc4\x01a", b"\x92\xc4\x09a", b"\x92\xc4\x00\x05"]
)
def test_what_is_not_two_strings_is_refused(packed):
    with pytest.raises(ValueError, match="2 strings"):
        Strings.unpack(bytearray(packed), 2)


@pytest.mark.parametrize("seed", range(5))
def test_keys_are_numbered_in_order_of_appearance(seed):
    """Keys of two letters, one of them zero, share long prefixes and differ only in length."""
    rng, numbers, model = random.Random(seed), KeyNumbers(), {}
    for _ in range(30):
        sizes = rng.choices([*range(1, 26), 255, 256, 1024], k=rng.choice([0, 1, 30, 1000]))
        keys = [bytes(rng.choices(b"\0a", [9, 1], k=size)) for size in sizes]
        expected = [model.setdefault(key, len(model)) for key in keys]
        assert numbers.of(Strings.of(keys)).tolist() == expected
    assert numbers.keys.tolist() == list(model)
