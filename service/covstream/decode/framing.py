"""Parses a value that may be framed with a Schema Registry's schema ID."""

from typing import Any

from covstream.decode.json_values import Unusable, parse_json
from covstream.errors import CovstreamError
from covstream.records.messages import Headers, Reason
from covstream.settings import PREFIX, Settings

_SCHEMA_HEADER = "__value_schema_id"
_FRAME_SIZES = {b"\0": 5, b"\1": 17}  # a magic byte, then an ID or a GUID


class Documents:
    """Turns values into dicts and lists, by way of the registry if one is set."""

    def __init__(self, settings: Settings) -> None:
        self._registry = None
        if settings.schema_registry_url is None:
            return
        try:
            from covstream.decode.registry import Registry
        except ImportError:
            raise CovstreamError(
                f"{PREFIX}SCHEMA_REGISTRY_URL needs an extra: pip install 'covstream[registry]'"
            ) from None
        self._registry = Registry(settings.schema_registry_url.get_secret_value())

    def start_batch(self) -> None:
        if self._registry:
            self._registry.forget_refusals()

    def parse(self, value: bytes, headers: Headers | None) -> Any:
        """Raises Unusable, or TryLater while the registry is out."""
        frame = dict(headers).get(_SCHEMA_HEADER) if headers else None
        if frame and len(frame) == _FRAME_SIZES.get(frame[:1]):
            if not self._registry and value.startswith((b'{"', b"[")):
                return parse_json(value)
        elif len(value) > (size := _FRAME_SIZES.get(value[:1], len(value))):
            frame, value = value[:size], value[size:]
        else:
            return parse_json(value)
        if self._registry:
            return self._registry.read(frame, value)
        schema = frame[1:].hex() if frame[0] else int.from_bytes(frame)
        raise Unusable(
            Reason.FRAMED,
            f"looks framed for a Schema Registry (schema {schema}); "
            f"set {PREFIX}SCHEMA_REGISTRY_URL",
        )
