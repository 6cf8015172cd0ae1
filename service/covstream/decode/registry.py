"""Fetches schemas from a Schema Registry. It needs the `registry` extra, so is imported late."""

import json
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError

from covstream.decode.avro.format import AvroFormat
from covstream.decode.json.format import JsonFormat
from covstream.decode.json.schema import named_types
from covstream.decode.json.values import Unusable
from covstream.decode.layout import Layout
from covstream.decode.protobuf.format import ProtobufFormat, is_serialized
from covstream.errors import CovstreamError
from covstream.records.messages import Reason, TryLater
from covstream.settings import PREFIX

if TYPE_CHECKING:
    from covstream.decode.formats import Format

_T = TypeVar("_T")
_SETTING = f"{PREFIX}SCHEMA_REGISTRY_URL"
_TIMEOUT_S = 3
_SERIALIZED = "serialized"  # the form of a Protobuf schema that needs no compiler
_NOT_FOUND = (40401, 40402, 40403)  # subject, version, schema
_REFUSED = (400, 410, 414, 422)  # what is asked for is at fault, and not the registry
_LAST_ID = 2**31 - 1  # an ID is a signed integer


class _Failed(TryLater):
    """A request failed; `status` is the HTTP status, if an answer came."""

    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(f"the schema registry ({_SETTING}) cannot be read: {cause}")
        self.status = status


def _ask(request: Callable[[], _T], schema: object) -> _T:
    try:
        return request()
    except SchemaRegistryError as error:
        if error.error_code in _NOT_FOUND:
            raise Unusable(Reason.FRAMED, f"the registry has no schema {schema}") from None
        raise _Failed(f"HTTP status {error.http_status_code}", error.http_status_code) from None
    except Exception as error:  # the client lets its HTTP library's own errors through
        raise _Failed(f"{type(error).__name__}: {error}") from None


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
    """A schema is fetched once, when a record first needs it.

    Any junk that starts with byte 0 or 1 leads here. So what a record's own bytes can bring about
    is Unusable, and only an outage is TryLater, which pauses all input.
    """

    def __init__(self, url: str, layout: Layout) -> None:
        self._layout = layout
        try:
            self._client = SchemaRegistryClient(_configuration(url))
        except ValueError:
            raise CovstreamError(f"{_SETTING} takes http(s)://[user:password@]host:port") from None
        self._formats: dict[bytes, Format] = {}
        self._refusals: dict[bytes, tuple[Reason, str]] = {}

    def forget_refusals(self) -> None:
        """Ask again about schemas that were unknown, since they may have been registered."""
        self._refusals.clear()

    def format(self, frame: bytes) -> "Format":
        """`frame` is the magic byte and the schema's ID or GUID. Raises Unusable or TryLater."""
        if frame in self._refusals:
            raise Unusable(*self._refusals[frame])
        if frame not in self._formats:
            try:
                self._formats[frame] = self._built(frame)
            except Unusable as error:
                self._refusals[frame] = error.reason, error.detail
                raise
        return self._formats[frame]

    def _built(self, frame: bytes) -> "Format":
        schema = self._fetch(frame)
        kind = schema.schema_type or "AVRO"
        try:
            if kind == "JSON":
                return self._json_format(schema)
            if kind == "AVRO":
                return AvroFormat(self._layout, self._texts(schema).values())
            if kind == "PROTOBUF":
                if not is_serialized(schema.schema_str or ""):
                    schema = self._fetch(frame, _SERIALIZED)
                return ProtobufFormat(self._layout, self._texts(schema, _SERIALIZED))
        except (TryLater, Unusable):
            raise
        except Exception as error:
            raise Unusable(Reason.FRAMED, f"its schema is not valid: {error!r:.200}") from None
        raise Unusable(Reason.FRAMED, f"its schema is {kind!s:.40}, which is not read")

    def _json_format(self, schema: Schema) -> JsonFormat:
        """Values are not validated, so a schema that cannot be understood is no obstacle."""
        types = self._layout.plain_types
        with suppress(Unusable, ValueError, RecursionError):
            schemas = {name: json.loads(text) for name, text in self._texts(schema).items()}
            types = self._layout.types(named_types(schemas[""], schemas))
        return JsonFormat(self._layout, types)

    def _fetch(self, frame: bytes, form: str | None = None) -> Schema:
        if frame[0]:
            guid = str(uuid.UUID(bytes=frame[1:]))
            request = partial(self._client.get_schema_by_guid, guid, fmt=form)
            return self._answer(request, guid, (*_REFUSED, 404))  # older ones lack this route
        if (number := int.from_bytes(frame[1:])) > _LAST_ID:
            raise Unusable(Reason.FRAMED, f"starts like a frame, but no schema has the ID {number}")
        return self._answer(partial(self._client.get_schema, number, fmt=form), number, _REFUSED)

    def _texts(self, schema: Schema, form: str | None = None) -> dict[str, str]:
        """The schema, named "", and all that it refers to. Each comes after those that it needs."""
        texts: dict[str, str] = {}
        seen = set()

        def add(name: str, own: Schema) -> None:
            for other in own.references or ():
                if (version := (other.subject or "", other.version or 0)) not in seen:
                    seen.add(version)
                    request = partial(self._client.get_version, *version, True, form)
                    found = self._answer(request, other.subject, _REFUSED)
                    add(other.name or str(version), found.schema)
            texts[name] = own.schema_str or ""

        add("", schema)
        return texts

    def _answer(self, request: Callable[[], _T], schema: object, refusals: tuple[int, ...]) -> _T:
        # The client would give a schema in the form that it last came in.
        self._client.clear_caches()  # type: ignore[no-untyped-call]
        try:
            return _ask(request, schema)
        except _Failed as error:
            if error.status not in refusals or not self._is_registry():
                raise
            detail = f"the registry answers HTTP status {error.status} for schema {schema}"
        raise Unusable(Reason.FRAMED, detail)

    def _is_registry(self) -> bool:
        """Whether it now answers as a registry does, and not as a wrong URL or a proxy would."""
        try:
            _ask(partial(self._client.get_schema, _LAST_ID), _LAST_ID)
        except _Failed:
            with suppress(_Failed, Unusable):
                return isinstance(_ask(self._client.get_subjects, None), list)
            return False
        except Unusable:
            pass
        return True
