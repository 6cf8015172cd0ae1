"""The files that a command's arguments stand for, and the fields that their paths give."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from covstream.errors import CovstreamError
from covstream.files.containers import SUFFIXES

FILE_NAME = "@file"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """One file, and the cells that all its rows have: FILE_NAME, and those of its folders."""

    path: str
    fields: dict[str, str]


def bare_name(path: str) -> str:
    """
    >>> bare_name("prices/BRK.B.csv.gz"), bare_name("-")
    ('BRK.B', 'stdin')
    """
    if path == "-":
        return "stdin"
    whole = Path(path).absolute()
    return Path(whole.stem).stem if whole.suffix in SUFFIXES else whole.stem


def parts_of(arguments: Sequence[str]) -> list[Part]:
    """Each file that is named, and each file in a folder that is named."""
    found = [own for argument in arguments for own in _files(argument)]
    places = Counter(Path(path).resolve() for path, _ in found)
    for path, _ in found:
        if places[Path(path).resolve()] > 1:
            raise CovstreamError(f"{path} is given twice, and would count twice")
    names = Counter(bare_name(path) for path, _ in found)
    return [
        Part(path, fields | {FILE_NAME: path if names[bare_name(path)] > 1 else bare_name(path)})
        for path, fields in found
    ]


def _files(argument: str) -> list[Part]:
    folder = Path(argument)
    if argument == "-" or not folder.is_dir():
        return [Part(argument, {})]
    files = []
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        # Spark leaves _SUCCESS, _temporary and checksums beside the data.
        if path.is_file() and not any(_is_hidden(step) for step in steps):
            pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
            fields = {name: "" if value == _HIVE_NULL else value for name, value in pairs}
            files.append(Part(str(path), fields))
    if not files:
        raise CovstreamError(f"the folder {argument} holds no file to read")
    return files


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_", "~$")) and "=" not in name
