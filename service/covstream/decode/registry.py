"""Values framed for a Schema Registry. It needs the `registry` extra, so is imported on demand."""

import io
import json
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import fastavro
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError

from covstream.decode.json_values import Unusable, parse_json
from covstream.errors import CovstreamError
from covstream.records.messages import Reason, TryLater
from covstream.settings import PREFIX

_SETTING = f"{PREFIX}SCHEMA_REGISTRY_URL"
_TIMEOUT_S = 3
_NOT_FOUND = (40401, 40402, 40403)  # subject, version, schema; a bare 404 is a wrong URL
_UNUSED_ID = 2**31 - 1


class _NoRoute(TryLater):
    """A bare 404."""


class _Client(SchemaRegistryClient):
    """Tells an outage, which is TryLater, from a schema that is unknown or unsafe."""

    def get_schema(self, *args: Any, **kwargs: Any) -> Any:
        return _ask(super().get_schema, *args, **kwargs)

    def get_schema_by_guid(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return _ask(super().get_schema_by_guid, *args, **kwargs)
        except _NoRoute:
            # Older registries lack this route. Any junk that starts with byte 1 leads here.
            if not self._is_registry():
                raise
        raise Unusable(Reason.FRAMED, f"the registry has no schemas by GUID, so not {args[0]}")

    def get_version(self, *args: Any, **kwargs: Any) -> Any:
        """Fetches a schema that another refers to."""
        version = _ask(super().get_version, *args, **kwargs)
        _check(version.schema)
        return version

    def _is_registry(self) -> bool:
        """Whether it now answers as a registry does, to requests that the client never caches."""
        try:
            self.get_schema(_UNUSED_ID)
        except _NoRoute:
            with suppress(TryLater):
                return isinstance(_ask(super().get_subjects), list)
            return False
        except Unusable:
            pass
        return True


def _ask(request: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return request(*args, **kwargs)
    except SchemaRegistryError as error:
        if error.error_code in _NOT_FOUND and args:
            raise Unusable(Reason.FRAMED, f"the registry has no schema {args[0]}") from None
        kind = _NoRoute if error.http_status_code == 404 else TryLater
        cause = f"HTTP status {error.http_status_code}"
    except Exception as error:  # the client lets its HTTP library's own errors through
        kind, cause = TryLater, f"{type(error).__name__}: {error}"
    raise kind(f"the schema registry ({_SETTING}) cannot be read: {cause}")


def _check(schema: Schema) -> None:
    kind = schema.schema_type or "AVRO"
    if kind not in ("AVRO", "JSON"):
        raise Unusable(Reason.FRAMED, f"its schema is {kind}; only Avro and JSON Schema are read")
    if kind == "AVRO":
        _takes_bytes(json.loads(schema.schema_str or ""), (), {})


def _takes_bytes(avro: Any, within: tuple[str, ...], named: dict[str, bool]) -> bool:
    """Whether a value of this Avro type is never empty.

    Raises Unusable for types with which a small record could overflow the reader's C stack or
    keep it counting for years: recursive ones, and arrays of empty values.
    """
    if isinstance(avro, list):
        for branch in avro:
            _takes_bytes(branch, within, named)
        return True
    if isinstance(avro, str):
        if avro in within:
            raise Unusable(Reason.TOO_DEEP, f"its Avro type {avro} is recursive")
        return named.get(avro.rpartition(".")[2], avro != "null")
    kind = avro["type"]
    if kind in ("array", "map"):
        inner = avro["items" if kind == "array" else "values"]
        if not _takes_bytes(inner, within, named) and kind == "array":
            raise Unusable(Reason.FRAMED, "its Avro schema has an array of empty values")
        return True
    if kind not in ("record", "error", "fixed"):
        return _takes_bytes(kind, within, named)
    space, _, name = avro["name"].rpartition(".")
    space = space or avro.get("namespace") or (within[-1].rpartition(".")[0] if within else "")
    inside = (*within, name, f"{space}.{name}")
    fields = [_takes_bytes(field["type"], inside, named) for field in avro.get("fields", ())]
    named[name] = any(fields) or avro.get("size", 0) > 0
    return named[name]


def _drop_logical_types(avro: Any, wanted: set[str], used: bool = True) -> None:
    """A field that is not read must not fail a record, as a time beyond the year 9999 would."""
    for branch in avro if isinstance(avro, list) else [avro]:
        if not isinstance(branch, dict):
            continue
        if not used and "name" not in branch:  # a named type may be used elsewhere too
            branch.pop("logicalType", None)
        for inner in branch.get("items"), branch.get("values"):
            _drop_logical_types(inner, wanted)
        for field in branch.get("fields", ()):
            _drop_logical_types(field["type"], wanted, field["name"] in wanted)


def _configuration(url: str) -> dict[str, Any]:
    """The client's settings, with any password moved out of the URLs, which it logs."""
    configuration: dict[str, Any] = {"timeout": _TIMEOUT_S, "max.retries": 0}
    addresses = []
    for parts in map(urlsplit, url.replace(" ", "").split(",")):
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
        login, _, host = parts.netloc.rpartition("@")
        if login:
            configuration["basic.auth.user.info"] = unquote(login)
        addresses.append(parts._replace(netloc=host).geturl())
    return configuration | {"url": ",".join(addresses)}


class Registry:
    """Deserializes framed values; a schema is fetched once, when a record first needs it.

    `wanted` has the name of every field that may be read, at whatever depth.
    """

    def __init__(self, url: str, wanted: set[str]) -> None:
        self._wanted = wanted
        try:
            self._client = _Client(_configuration(url))
        except ValueError:
            raise CovstreamError(f"{_SETTING} takes http(s)://[user:password@]host:port") from None
        self._schemas: dict[bytes, Any] = {}
        self._refusals: dict[bytes, tuple[Reason, str]] = {}

    def forget_refusals(self) -> None:
        """Ask again about schemas that were unknown, since they may have been registered."""
        self._refusals.clear()

    def read(self, frame: bytes, payload: bytes) -> Any:
        """`frame` is the magic byte and the schema ID. Raises Unusable or TryLater."""
        if (schema := self._schema(frame)) is None:
            return parse_json(payload)
        try:
            held: Any = fastavro.schemaless_reader(
                io.BytesIO(payload), schema, None, handle_unicode_errors="surrogateescape"
            )
        except Exception as error:  # fastavro raises whatever the damaged bytes lead it to
            cause = "it ends too soon" if isinstance(error, EOFError) else f"{error!r:.200}"
            raise Unusable(Reason.UNPARSEABLE, f"does not fit its schema: {cause}") from None
        return held["value"]

    def expanded_schema(self, frame: bytes) -> Any:
        """The Avro schema with its named types written out; None for JSON. Raises likewise."""
        if (schema := self._schema(frame)) is None:
            return None
        holder: Any = fastavro.schema.expand_schema(schema)
        return holder["fields"][0]["type"]

    def _schema(self, frame: bytes) -> Any:
        if frame in self._refusals:
            raise Unusable(*self._refusals[frame])
        if frame not in self._schemas:
            try:
                self._schemas[frame] = self._fetch(frame)
            except Unusable as error:
                self._refusals[frame] = error.reason, error.detail
                raise
        return self._schemas[frame]

    def _fetch(self, frame: bytes) -> Any:
        if frame[0] == 0:
            schema = self._client.get_schema(int.from_bytes(frame[1:]))
        else:
            schema = self._client.get_schema_by_guid(str(uuid.UUID(bytes=frame[1:])))
        try:
            _check(schema)
            return None if schema.schema_type == "JSON" else self._parsed(schema, {}, set())
        except (TryLater, Unusable):
            raise
        except Exception as error:
            raise Unusable(Reason.FRAMED, f"its schema is not valid: {error!r:.200}") from None

    def _parsed(self, schema: Schema, named: dict[str, Any], seen: set[Any]) -> Any:
        """A record that holds the value: fastavro parses any other type again at each read."""
        for reference in schema.references or ():
            if (place := (reference.subject, reference.version)) not in seen:
                seen.add(place)
                self._parsed(self._client.get_version(*place, True).schema, named, seen)
        fields = [{"name": "value", "type": json.loads(schema.schema_str or "")}]
        _drop_logical_types(fields[0]["type"], self._wanted)
        holder = {"type": "record", "name": f"CovstreamHolder{len(named)}", "fields": fields}
        return fastavro.parse_schema(holder, named)
