"""The types that Kafka Connect's converter names in a JSON Schema."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from covstream.decode.json.connect import Schema, field_names
from covstream.decode.json.values import Path, field_path, look_up

_DEEPEST, _MOST_PARTS = 16, 20_000  # a schema may refer to itself


def named_types(schema: Any, others: Mapping[str, Any]) -> Iterator[tuple[Path, Schema]]:
    """As `connect.named_types`. `others` are the schemas that this one refers to, by name."""
    for path, part in islice(_parts(schema, (), 0, schema, others), _MOST_PARTS):
        if isinstance(name := part.get("connect.name", part.get("title")), str) and "." in name:
            yield field_names(path), {"name": name, "parameters": part.get("connect.parameters")}


def _parts(
    part: Any, path: Path, depth: int, root: Any, others: Mapping[str, Any]
) -> Iterator[tuple[Path, Schema]]:
    if not isinstance(part, dict) or depth > _DEEPEST:
        return
    yield path, part
    if isinstance(reference := part.get("$ref"), str):
        name, _, pointer = reference.partition("#")
        other = others.get(name, root)
        target = look_up(other, field_path(pointer) if pointer else ())
        yield from _parts(target, path, depth + 1, other, others)
    branches = [part.get(word) for word in ("oneOf", "anyOf", "allOf")]
    for inner in part.get("items"), *(b for own in branches if isinstance(own, list) for b in own):
        yield from _parts(inner, path, depth + 1, root, others)
    properties = part.get("properties")
    for name, inner in properties.items() if isinstance(properties, dict) else ():
        yield from _parts(inner, (*path, name), depth + 1, root, others)
