"""Parses a value that may be framed with a Schema Registry's schema ID."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

from covstream.decode.json_values import Unusable, parse_json, parse_lines
from covstream.errors import CovstreamError
from covstream.records.messages import Reason
from covstream.settings import PREFIX, Settings

if TYPE_CHECKING:
    from covstream.decode.registry import Registry

SCHEMA_HEADER = "__value_schema_id"
_FRAME_SIZES = {b"\0": 5, b"\1": 17}  # a magic byte, then an ID or a GUID


def frame_of(value: bytes) -> bytes | None:
    """The magic byte and schema ID that a value starts with, if it does."""
    size = _FRAME_SIZES.get(value[:1], len(value))
    return value[:size] if len(value) > size else None


def with_frame(value: bytes, header: bytes) -> bytes:
    """A value as it would be with its header's frame as a prefix. JSON needs none."""
    if len(header) != _FRAME_SIZES.get(header[:1]):
        return value
    if value.lstrip().startswith((b"{", b"[")):
        with suppress(Unusable):
            parse_json(value)
            return value
    return header + value


class Documents:
    """Turns values into dicts and lists, by way of the registry if one is set."""

    def __init__(self, settings: Settings, wanted: set[str]) -> None:
        self._registry = None
        if settings.schema_registry_url is None:
            return
        try:
            from covstream.decode.registry import Registry
        except ImportError:
            raise CovstreamError(
                f"{PREFIX}SCHEMA_REGISTRY_URL needs an extra: pip install 'covstream[registry]'"
            ) from None
        self._registry = Registry(settings.schema_registry_url.get_secret_value(), wanted)

    def start_batch(self) -> None:
        if self._registry:
            self._registry.forget_refusals()

    def parse(self, value: bytes) -> list[Any]:
        """One or more. Raises Unusable, or TryLater while the registry is out."""
        if (frame := frame_of(value)) is None:
            return parse_lines(value)
        return [self._registry_for(frame).read(frame, value[len(frame) :])]

    def avro_schema(self, frame: bytes) -> Any:
        """The frame's schema with its named types written out; None for JSON. Raises likewise."""
        return self._registry_for(frame).expanded_schema(frame)

    def _registry_for(self, frame: bytes) -> "Registry":
        if self._registry:
            return self._registry
        schema = frame[1:].hex() if frame[0] else int.from_bytes(frame)
        raise Unusable(
            Reason.FRAMED,
            f"looks framed for a Schema Registry (schema {schema}); "
            f"set {PREFIX}SCHEMA_REGISTRY_URL",
        )
