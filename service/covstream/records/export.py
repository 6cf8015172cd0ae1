"""An export: an application's state, and the input positions that it stands at, in one file.

    "COVSTATE" | version (u16) | frames | SHA-256 of all that comes before it

A frame is its length (u32) and then MessagePack. Numbers are little-endian. The first frame is the
Contents. Each delta partition follows in turn: its PartitionStart, a StoredStream for each stream,
and a StoredDelta for each delta that its checkpoints may not cover. Those hold the records as the
topics did, so each has its own version and checksum.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec

from covstream.errors import CovstreamError
from covstream.records.checkpoint import Manifest, Position, Progress

VERSION = 1
MAGIC = b"COVSTATE"
_HEAD = struct.Struct("<8sH")
_DIGEST_BYTES = 32


class Contents(msgspec.Struct, frozen=True, tag="contents", omit_defaults=True):
    """`parts` names the sections that streams had lately. Before the window had a section, its
    length was in `window`. `features` is their list, if it has outgrown the manifest's."""

    application_id: str
    cluster_id: str
    exported_at: int
    manifest: Manifest
    window: int
    parts: list[str]
    positions: list[tuple[str, int, Position]]
    features: list[str] = []


class PartitionStart(msgspec.Struct, frozen=True, tag="partition"):
    number: int
    progress: Progress


class StoredStream(msgspec.Struct, frozen=True, tag="stream"):
    key: bytes
    checkpoint: bytes


class StoredDelta(msgspec.Struct, frozen=True, tag="delta"):
    offset: int
    timestamp: int
    record: bytes


Frame = Contents | PartitionStart | StoredStream | StoredDelta
_DECODER = msgspec.msgpack.Decoder(Frame)


def write_export(file: BinaryIO, frames: Iterable[Frame]) -> None:
    digest = hashlib.sha256(head := _HEAD.pack(MAGIC, VERSION))
    file.write(head)
    for frame in map(msgspec.msgpack.encode, frames):
        for part in len(frame).to_bytes(4, "little"), frame:
            digest.update(part)
            file.write(part)
    file.write(digest.digest())


def read_export(path: Path) -> tuple[Contents, Iterator[Frame]]:
    """The contents and the other frames, once the whole file has passed its checksum.

    Raises CovstreamError.
    """
    frames = _frames(path)
    contents = next(frames, None)
    if not isinstance(contents, Contents):
        raise CovstreamError(f"{path} is damaged: it does not say what it holds")
    return contents, frames


def _frames(path: Path) -> Iterator[Frame]:
    try:
        with path.open("rb") as file:
            end = _verified_end(file, path)
            file.seek(_HEAD.size)
            while file.tell() < end:
                size = int.from_bytes(file.read(4), "little")
                yield _DECODER.decode(file.read(min(size, end - file.tell())))
    except OSError as error:
        raise CovstreamError(f"cannot read {path}: {error.strerror or error}") from None
    except msgspec.DecodeError as error:
        raise CovstreamError(f"{path} is damaged: {error}") from None


def _verified_end(file: BinaryIO, path: Path) -> int:
    """Where the frames end."""
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size or not head.startswith(MAGIC):
        raise CovstreamError(f"{path} is not an export; make one with `covstream state export`")
    if (version := _HEAD.unpack(head)[1]) > VERSION:
        raise CovstreamError(
            f"{path} is an export of version {version}, and this release reads up to {VERSION}; "
            "run the newer release"
        )
    end, digest = file.seek(0, os.SEEK_END) - _DIGEST_BYTES, hashlib.sha256()
    file.seek(0)
    while file.tell() < end:
        digest.update(file.read(min(1 << 20, end - file.tell())))
    if file.read() != digest.digest():
        raise CovstreamError(f"{path} is damaged or cut short: its checksum is wrong")
    return end
