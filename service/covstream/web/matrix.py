"""A matrix as the page gets it: in an order, packed for the heat map, or as CSV."""

import base64
import csv
import io
from collections.abc import Sequence

import numpy as np
import orjson

from covstream.client.condition import natural
from covstream.client.snapshot import Floats

_UNDEFINED_CELL = -128
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def by_name(features: Sequence[str]) -> list[int]:
    return sorted(range(len(features)), key=lambda k: natural(features[k]))


def clustered(correlation: Floats) -> list[int]:
    """An order in which features that move together are neighbours.

    It is that of the leaves of average-linkage clustering on 1 - r, found by following chains of
    nearest neighbours, which takes O(p^2).
    """
    likeness = np.nan_to_num(correlation.astype(np.float32), posinf=0, neginf=0)
    likeness = np.maximum(likeness, likeness.T)  # A chain ends only if it is symmetric.
    np.fill_diagonal(likeness, -np.inf)
    members = {k: [k] for k in range(len(likeness))}
    chain: list[int] = []
    while len(members) > 1:
        chain = chain or [next(iter(members))]
        one = chain[-1]
        other = int(likeness[one].argmax())
        if len(chain) < 2 or likeness[one, chain[-2]] < likeness[one, other]:
            chain.append(other)
            continue
        kept, merged = sorted((chain.pop(), chain.pop()))
        share = len(members[kept]) / (len(members[kept]) + len(members[merged]))
        likeness[kept] = likeness[:, kept] = share * likeness[kept] + (1 - share) * likeness[merged]
        likeness[:, merged] = -np.inf
        members[kept] += members.pop(merged)
    return [k for cluster in members.values() for k in cluster]


def packed(features: Sequence[str], correlation: Floats, order: Sequence[int]) -> bytes:
    """JSON of the names, and of the lower triangle in hundredths, a byte each."""
    hundredths = np.rint(100 * correlation.clip(-1, 1))
    cells = np.where(np.isnan(hundredths), _UNDEFINED_CELL, hundredths).astype(np.int8)
    triangle = cells[order][:, order][np.tri(len(order), dtype=bool)]
    text = base64.b64encode(triangle.tobytes()).decode()
    return orjson.dumps({"features": [features[k] for k in order], "cells": text})


def as_csv(features: Sequence[str], matrix: Floats, order: Sequence[int]) -> bytes:
    """With every digit, and an empty field for what is undefined."""
    names = [_field(features[k]) for k in order]
    lines = [b",".join([b"feature", *names])]
    for name, k in zip(names, order, strict=True):
        numbers = orjson.dumps(matrix[k, order], option=orjson.OPT_SERIALIZE_NUMPY)
        lines.append(b"%b,%b" % (name, numbers[1:-1].replace(b"null", b"")))
    # Without the mark, Excel reads UTF-8 as the local code page.
    mark = b"" if lines[0].isascii() else "\ufeff".encode()
    return mark + b"\r\n".join([*lines, b""])


def _field(name: str) -> bytes:
    """Always quoted, since some spreadsheets split at semicolons. An apostrophe stops a formula."""
    text = io.StringIO()
    inert = f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="").writerow([inert])
    return text.getvalue().encode()
