"""SenML (RFC 8428), in whose packs a base name, time or value holds until the next one."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from covstream.decode.fields import Entry

BASES = ("bn", "bt", "bv")


def resolved(entries: Iterable[Entry], is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
    """Each entry with its bases applied. It takes its full name if that is the wanted one."""
    bases: dict[str, Any] = {}
    for entry in entries:
        if not isinstance(entry.item, dict):
            yield entry
            continue
        for place in *reversed(entry.around[: not bases]), entry.item:
            if isinstance(place, dict):
                bases |= {name: place[name] for name in BASES if name in place}
        item = entry.item | bases
        if _is_number(item.get("bv")) and _is_number(item.get("v")):
            item["v"] += item["bv"]
        if _is_number(item.get("bt")) and _is_number(item.get("t", 0)):
            item["bt"] = item["t"] = item["bt"] + item.get("t", 0)
        elif "bt" not in item and _is_number(item.get("t")) and item["t"] >= 2**28:
            item["bt"] = item["t"]  # a smaller one counts from now
        base, name = item.get("bn"), item.get("n", "")
        if isinstance(base, str) and isinstance(name, str) and is_wanted(base + name):
            item["n"] = base + name
        yield entry._replace(item=item)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300
