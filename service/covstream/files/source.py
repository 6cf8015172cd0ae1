"""One or more files as one table: stream IDs, float64 values and event times, a chunk at a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Self

import numpy as np

from covstream.decode.hints import nearest
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk
from covstream.files.findings import Findings
from covstream.files.options import FileOptions
from covstream.files.paths import FILE_NAME, Part, bare_name, parts_of
from covstream.files.reader import Reader
from covstream.files.roles import Roles
from covstream.files.table import listed
from covstream.files.tally import Tally
from covstream.files.text import NoRows, Note, Text, is_regular
from covstream.records.messages import stream_name
from covstream.settings import MAX_FEATURES, Settings

_STREAM_OF_SEVERAL = "files"


class Source:
    """One pass over the files. Whatever is wrong with them raises CovstreamError, with the place.

    Only one file is open at a time. `tell` hears once of each choice that is made for the user.
    """

    def __init__(
        self, arguments: Sequence[str], settings: Settings, options: FileOptions, tell: Note
    ) -> None:
        self._parts = parts_of(arguments)
        self._settings, self._options, self._tell = settings, options, tell
        self._told: set[str] = set()
        self.name = "standard input" if arguments[0] == "-" else arguments[0]
        self._stream = bare_name(arguments[0])
        if len(arguments) > 1:
            self.name, self._stream = f"{len(self._parts)} files", _STREAM_OF_SEVERAL
        self.is_pipe = not all(is_regular(part.path) for part in self._parts)
        """Whether it can be read only once."""
        self.stack = ExitStack()
        """What is closed along with the files."""
        self._features: tuple[str, ...] = ()
        if len(self._parts) > 1:
            self._line_up(named_one_by_one=len(arguments) > 1)
        with ExitStack() as attempt:
            self.roles = attempt.enter_context(self._opened(self._parts[0]))
            """Those of the first file."""
            self.stack.push(attempt.pop_all())
        self._current, self._done = self.roles, 0
        self._features = self._features or self.roles.features
        self.is_long = bool(self.roles.series)
        self.columns = (self.roles.values[0].name,) if self.is_long else self._features
        """The names of the numbers in a chunk's rows."""
        self.rows_read = 0
        self.tally = Tally(self.columns, settings)
        self._findings = Findings(self.columns, self.is_long, names_files=len(self._parts) > 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stack.close()

    @property
    def features(self) -> tuple[str, ...]:
        """Unless they were named, those of readings are known once all have been read."""
        if self._features:
            return self._features
        series = self._findings.series
        if len(series) > MAX_FEATURES and not self._settings.feature_pattern:
            raise CovstreamError(
                f"{self.name} has {len(series):,} series; "
                f"choose at most {MAX_FEATURES} with --features"
            )
        return tuple(sorted(map(stream_name, series)))

    def chunks(self, future_limit_ms: int | None = None) -> Iterator[Chunk]:
        """Each has at least one row. Rows further ahead of the clock than a limit are left out."""
        for done, roles in enumerate(self._each()):
            self._current, self._done = roles, done
            stream = self._settings.stream or (None if roles.key else self._stream)
            reader = Reader(roles, self._settings, self._options, stream, self._findings)
            for chunk in reader.chunks(future_limit_ms):
                chunk = chunk if self.is_long else self._widened(chunk, roles.features)
                self.rows_read += len(chunk.rows)
                self.tally.add(chunk.rows)
                self._findings.add(chunk)
                yield chunk
        self._check_outcome()

    def progress(self) -> float:
        """The share of the files that has been read."""
        return (self._done + self._current.text.progress()) / len(self._parts)

    def note(self, message: str, about: str | None = None) -> None:
        if message not in self._told:
            self._told.add(message)
            self._tell(f"{about or self.name}: {message}")

    def summary(self) -> str:
        if self.is_long:
            used, empty = self.tally.used, self.tally.skipped
            return f"{self.name}: {used:,} readings used, {empty:,} with no value"
        return f"{self.name}: {self.tally.summary()}"

    def remarks(self) -> list[str]:
        """What else was left out, and what looks wrong."""
        return self._findings.remarks()

    @contextmanager
    def _opened(self, part: Part, quiet: bool = False) -> Iterator[Roles]:
        def note(message: str) -> None:
            if not quiet:
                self.note(message, text.name)

        with Text(part.path, self._options.encoding, note) as text:
            yield Roles(text, part.fields, self._settings, self._options)

    def _each(self) -> Iterator[Roles]:
        with self.roles.text:
            yield self.roles
        for part in self._parts[1:]:
            with self._opened(part) as roles:
                yield roles

    def _line_up(self, named_one_by_one: bool) -> None:
        """Settle what several files are to each other: series side by side, or parts of a table."""
        if self.is_pipe:
            raise CovstreamError("a pipe cannot be read with other files; save it to a file first")
        settings, options = self._settings, self._options
        has_series = bool(options.series_column or settings.series_field)
        has_key = options.key_column is not None or bool(settings.key_field)
        names = {part.fields[FILE_NAME] for part in self._parts}
        are_features = settings.sample and settings.features and names >= set(settings.features)
        if not has_series and (options.value_column or are_features):
            self._take_as_series(options.value_column)
            has_series = True
        looks = self._looks()
        if has_series:
            return
        if named_one_by_one and not has_key and not settings.stream:
            if settings.sample and all(len(own) == 1 for own in looks.values()):
                self._take_as_series(next(iter(settings.features), None))
                self._settings = settings.model_copy(update={"features": ()})
                self.note("to read them as parts of one table instead, give --stream")
                return
            self.note(f"read as one table; for a stream each, give --key-column {FILE_NAME}")
        features = tuple(dict.fromkeys(name for own in looks.values() for name in own))
        if len(features) > MAX_FEATURES:
            problem = f"{self.name} have {len(features)} numeric columns"
            raise CovstreamError(f"{problem}; choose at most {MAX_FEATURES} with --features")
        for path, own in looks.items():
            if lacking := [name for name in features if name not in own]:
                self.note(f"it has no numbers for {listed(lacking)}, so they are missing", path)
        self._features = features

    def _take_as_series(self, value: str | None) -> None:
        self._options = replace(self._options, series_column=FILE_NAME, value_column=value)
        self.note("each is a series, named after its file")

    def _looks(self) -> dict[str, tuple[str, ...]]:
        """Each file's features. Files with no rows, which Spark may write, are dropped."""
        looks = {}
        for part in self._parts:
            try:
                with self._opened(part, quiet=True) as roles:
                    looks[part.path] = roles.features
            except NoRows:
                self.note(f"{part.path} has no rows, and is passed over")
        self._parts = [part for part in self._parts if part.path in looks]
        if not looks:
            raise CovstreamError(f"{self.name}: no file has rows of data")
        return looks

    def _widened(self, chunk: Chunk, features: tuple[str, ...]) -> Chunk:
        if features == self._features:
            return chunk._replace(features=features)
        places = {name: k for k, name in enumerate(self._features)}
        rows = np.full((len(chunk.rows), len(places)), np.nan)
        rows[:, [places[name] for name in features]] = chunk.rows
        return chunk._replace(rows=rows, features=self._features)

    def _check_outcome(self) -> None:
        seen = sorted(map(stream_name, self._findings.series))
        for name in self._features if self.is_long and seen else ():
            if name not in seen:
                problem = f"has no series {name!r}; the nearest is {nearest(name, seen)!r}"
                if not self.rows_read:
                    raise CovstreamError(f"{self.name} {problem}, of {listed(seen)}")
                self.note(f"it {problem}")
        if not self.rows_read:
            raise CovstreamError(f"{self.name} has no row to use; {'; '.join(self.remarks())}")
