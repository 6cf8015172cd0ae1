"""Knows the fields with which historians and gateways say that a value is not to be trusted."""

import re
from typing import Any

from covstream.decode.remedies import last_name

_QUALITY = re.compile(r"(.*[^a-z])?(q|qc|qual)|.*(quality|statuscode)(_?(code|flag))?")
_GOOD_IF_TRUE = re.compile(r"(.*[^a-z])?(is)?(good|ok|valid|validity)")
_BAD_IF_TRUE = re.compile(r"(.*[^a-z])?(is)?(bad|invalid|questionable|stale)")
_STATUS = re.compile(r".*(status|state|flag)(_?code)?")
_BAD_WORD = re.compile(r"bad|uncertain|invalid|questionable|suspect|stale|fault|fail|err")
_OPC_BAD = range(0, 32, 4)  # in OPC DA, where 192 is good
_OPC_UA_UNCERTAIN = 1 << 30  # and bad from twice that


def is_quality_field(field: str) -> bool:
    name = last_name(field)
    return any(kind.fullmatch(name) for kind in (_QUALITY, _GOOD_IF_TRUE, _BAD_IF_TRUE, _STATUS))


def is_bad_quality(field: str, cell: Any) -> bool:
    """Whether this cell of this field marks its row or reading as bad.

    >>> [is_bad_quality(*pair) for pair in [("q", False), ("Status", "BadTimeout"), ("q", "0.5")]]
    [True, True, False]
    """
    if isinstance(cell, dict | list) or not is_quality_field(field):
        return False
    name, text = last_name(field), str(cell).strip().lower().removesuffix(".0")
    if _BAD_IF_TRUE.fullmatch(name):
        return text in ("true", "1", "yes")
    if _GOOD_IF_TRUE.fullmatch(name) and text in ("false", "0", "no"):
        return True
    if text.isdecimal() and len(text) <= 10:
        # To an exchange, q is a quantity, and in OPC UA a status of 0 is good.
        is_classic = "quality" in name and int(text) in _OPC_BAD
        return is_classic or ("status" in name and int(text) >= _OPC_UA_UNCERTAIN)
    return bool(_BAD_WORD.match(text) or (text == "false" and _QUALITY.fullmatch(name)))
