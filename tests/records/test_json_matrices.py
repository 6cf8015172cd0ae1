"""Mirrored matrices, against printing every entry."""

import numpy as np
import orjson
import pytest

from covstream.records.json_matrices import symmetric_json
from covstream.stats.summary import unpack_triangle

LONGEST = -1.2345678901234567e-100


@pytest.mark.parametrize("count", [0, 1, 7])
@pytest.mark.parametrize("p", [1, 2, 3, 16, 65])
@pytest.mark.parametrize("numbers", [[LONGEST], [0.0], [np.nan, 1.0, LONGEST, -0.0, 0.1, 1e280]])
def test_the_text_is_that_of_the_whole_matrices(numbers, p, count):
    triangles = np.random.default_rng(p).choice(numbers, (count, 2, p * (p + 1) // 2))
    whole = unpack_triangle(triangles, p).reshape(-1, p, p).tolist()
    assert orjson.dumps(symmetric_json(triangles)) == orjson.dumps(whole)
