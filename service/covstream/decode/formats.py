"""Finds a value's format: plain JSON, or what the Schema Registry says of its frame."""

from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from covstream.decode.field_types import Types
from covstream.decode.incoming import DOCUMENT, Incoming
from covstream.decode.json.format import JsonFormat
from covstream.decode.json.values import Unusable, parse_json, parse_lines
from covstream.decode.layout import Layout
from covstream.decode.scanning.labels import Labels
from covstream.decode.scanning.scanner import Scanner
from covstream.errors import CovstreamError
from covstream.kernels.key_numbers import distinct
from covstream.kernels.strings import Strings
from covstream.records.messages import Reason
from covstream.settings import PREFIX, Settings

_FRAME_SIZES = {b"\0": 5, b"\1": 17}  # a magic byte, then an ID or a GUID
_OPENS_JSON, _CLOSES_JSON = (np.isin(range(256), list(s + b" \t\r\n")) for s in (b"{[", b"}]"))


class Format(Protocol):
    """How the values of one schema are read. Each method may raise Unusable."""

    is_text: bool

    def read(self, payload: bytes) -> tuple[Any, Types]:
        """What follows the frame, as dicts and lists, and what the schema says of its fields."""

    def opening(self, payload: bytes) -> bytes:
        """The start of a payload that a scanner has to be built for."""

    def scanner(self, labels: Labels, frame: bytes, opening: bytes) -> Scanner:
        """Raises ValueError if such values are for the careful reader alone."""


def _frame_of(value: bytes) -> bytes:
    """The magic byte and schema ID that a value starts with, if it does."""
    size = _FRAME_SIZES.get(value[:1], 0)
    return value[:size] if len(value) > size else b""


class Formats:
    """Whatever needs the registry raises TryLater while that is out."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._layout, self._registry = layout, None
        self._plain = JsonFormat(layout, layout.plain_types)
        if settings.schema_registry_url is None:
            return
        try:
            from covstream.decode.registry import Registry
        except ImportError:
            raise CovstreamError(
                f"{PREFIX}SCHEMA_REGISTRY_URL needs an extra: pip install 'covstream[registry]'"
            ) from None
        self._registry = Registry(settings.schema_registry_url.get_secret_value(), layout)

    def start_batch(self, records: Incoming) -> None:
        """Put the frames that came in headers before their values, where others have them."""
        if self._registry:
            self._registry.forget_refusals()
        if records.frames is None:
            return
        values = records.values
        frames, chosen = distinct(records.frames)
        frames = [frame if _frame_of(frame + b" ") else b"" for frame in frames]
        chosen[records.kinds != DOCUMENT] = len(frames)
        # JSON is read without its schema if need be, as a program that converts records to JSON
        # may pass their old headers on.
        is_json = _OPENS_JSON[values.text[values.firsts()]]
        is_json &= _CLOSES_JSON[values.text[values.ends - 1]]
        for number in set(chosen[is_json].tolist()) - {len(frames)}:
            own = np.flatnonzero(is_json & (chosen == number))
            try:
                if not self.named(frames[number]).is_text:
                    chosen[[i for i in own.tolist() if _is_json(values.item(i))]] = len(frames)
            except Unusable:
                chosen[own] = len(frames)
        records.prefix_values(Strings.of([*frames, b""])[chosen])

    def named(self, frame: bytes) -> Format:
        """Raises Unusable."""
        if not frame:
            return self._plain
        if self._registry:
            return self._registry.format(frame[: _FRAME_SIZES[frame[:1]]])
        schema = frame[1:].hex() if frame[0] else int.from_bytes(frame)
        raise Unusable(
            Reason.FRAMED,
            f"looks framed for a Schema Registry (schema {schema}); "
            f"set {PREFIX}SCHEMA_REGISTRY_URL",
        )

    def start_of(self, value: bytes) -> tuple[bytes, bytes]:
        """A value's frame and opening. Raises Unusable."""
        frame = _frame_of(value)
        return frame, self.named(frame).opening(value[len(frame) :])

    def parse(self, value: bytes) -> tuple[list[Any], Types]:
        """One or more documents, and what their schema says of them. Raises Unusable."""
        if not (frame := _frame_of(value)):
            return parse_lines(value), self._layout.plain_types
        document, types = self.named(frame).read(value[len(frame) :])
        return [document], types


def _is_json(value: bytes) -> bool:
    with suppress(Unusable):
        parse_json(value)
        return True
    return False
