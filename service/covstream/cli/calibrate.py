"""`covstream calibrate`: a conformal calibration table from a file of past rows."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import SAMPLING, add_setting_flags, settings_from
from covstream.cli.offline import in_commits, read_through, telling_of_compiles
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk, Labels
from covstream.files.outgoing import decoded
from covstream.files.tally import Tally
from covstream.kernels.jit import Floats
from covstream.pipeline.offline import SampledRows
from covstream.records.calibration_table import save_table
from covstream.settings import Settings
from covstream.stats.calibration import (
    Trajectory,
    calibrate_trajectories,
    checked_reference,
    checked_steps,
)
from covstream.stats.estimators import CGL

MOST_TRAJECTORIES = 10_000
"""Bounds the memory. With this many, a quantile's coverage is within 0.005 of its aim."""


class _Snapshot(msgspec.Struct):
    features: tuple[str, ...]
    covariance: list[list[float]]


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, "alpha", *SAMPLING)
    add = parser.add_argument
    add("--out", metavar="TABLE", type=Path, required=True, help="where to write the table")
    add(
        "--length",
        metavar="N",
        type=int,
        help="cut each stream into trajectories of N rows (default: each key is one trajectory)",
    )
    add(
        "--steps",
        metavar="N,N",
        help="row counts to calibrate (default: 10,20,50,100,... and the trajectories' length)",
    )
    add(
        "--reference",
        metavar="JSON",
        type=Path,
        help="a file with the true covariance, as a matrix or as a snapshot of other rows "
        "(default: estimate it from every fifth trajectory)",
    )


def run(args: argparse.Namespace) -> int:
    steps = None if args.steps is None else _steps(args.steps)
    if args.length is not None and args.length < (least := steps[-1] if steps else 2):
        raise CovstreamError(f"--length must be at least {least} rows")
    if args.out.resolve() in [Path(file).resolve() for file in (args.file, *args.more_files)]:
        raise CovstreamError("--out would overwrite FILE; choose another name")
    # The table does not exist yet, even if the environment is already set up to use it.
    # Calibrated bounds go with complete rows only.
    wanted = settings_from(args, bounds="off", incomplete_rows="skip")
    wanted.half_life = wanted.forecast = None
    with open_file(args, wanted) as source, telling_of_compiles():
        if (wanted.stream or not source.roles.key) and args.length is None:
            raise CovstreamError(
                "calibration needs many trajectories: give --key-column to take one from each "
                "key, or --length to cut the rows into consecutive slices"
            )
        settings, chunks = read_through(source, wanted)
        # A table is for one list of features, whichever way they were chosen.
        settings.features, settings.feature_pattern = source.features, None
        reference = args.reference and _reference(args.reference, settings.features)
        tally = Tally(settings.features, settings)
        runs = _runs(_rows(in_commits(chunks, source), settings), tally)
        trajectories = _trajectories(runs, args.length, steps)
        for line in f"{source.name}: {tally.summary()}", *source.remarks():
            tell(line)
    try:
        table = calibrate_trajectories(trajectories, reference, settings.alpha, steps)
    except CovstreamError as error:
        raise CovstreamError(f"{error} (see --length, --steps and --alpha)") from None
    save_table(args.out, settings.features, table)
    held_out = table.held_out_rows
    tell(
        f"{args.out}: alpha {table.alpha}, {table.trajectories[0]:,} trajectories scored against "
        + (f"the covariance of {held_out:,} held-out rows" if held_out else "the given reference")
        + f", steps {', '.join(map(str, table.steps))}"
    )
    return 0


def _steps(text: str) -> tuple[int, ...]:
    try:
        return checked_steps(map(int, text.split(",")))
    except ValueError:
        raise CovstreamError(f"--steps takes row counts such as 100,500, not {text!r}") from None


def _reference(path: Path, features: Sequence[str]) -> Floats:
    try:
        given = msgspec.json.decode(
            path.read_text(encoding="utf-8-sig"), type=list[list[float]] | _Snapshot
        )
    except OSError as error:
        raise CovstreamError(f"cannot read --reference {path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CovstreamError(
            f"--reference {path} must hold a JSON matrix, such as [[1, 0], [0, 1]], "
            f"or one snapshot ({error})"
        ) from None
    if isinstance(given, _Snapshot):
        if given.features != tuple(features):
            raise CovstreamError(
                f"--reference {path} has the features {','.join(given.features)}, "
                f"not {','.join(features)}; give --features in the same order"
            )
        given = given.covariance
    return checked_reference(given, len(features))


def _rows(chunks: Iterable[Chunk], settings: Settings) -> Iterator[tuple[Labels, Floats]]:
    """The rows that a worker would count or skip, with their streams."""
    if not settings.sample:
        yield from ((chunk.streams, chunk.rows) for chunk in chunks)
        return
    sampled = SampledRows(settings)
    for chunk in chain(chunks, [None]):
        keys, _, rows = sampled.feed_decoded(decoded(chunk, settings)) if chunk else sampled.close()
        yield Labels(keys, np.arange(len(keys))), rows


def _runs(lots: Iterable[tuple[Labels, Floats]], tally: Tally) -> Iterator[tuple[bytes, Floats]]:
    """The complete rows, in their order within each key."""
    for streams, rows in lots:
        tally.add(rows)
        complete = np.flatnonzero(~np.isnan(rows).any(axis=1))
        if len(complete):
            numbers: dict[bytes, int] = {}
            own = streams.take(complete).numbered(numbers)
            by_key = complete[np.argsort(own, kind="stable")]
            ends = np.cumsum(np.bincount(own, minlength=len(numbers)))
            yield from zip(numbers, np.split(rows[by_key], ends[:-1]), strict=True)


def _trajectories(
    runs: Iterable[tuple[bytes, Floats]], length: int | None, steps: Sequence[int] | None
) -> list[Trajectory]:
    """One for each key; or, with a `length`, one for each whole slice of each key."""
    started: list[Trajectory] = []
    latest: dict[bytes, Trajectory] = {}
    left_out = 0
    for key, rows in runs:
        while len(rows):
            if key not in latest or latest[key].estimator.n == length:
                if len(started) == MOST_TRAJECTORIES:
                    left_out += len(rows)
                    break
                latest[key] = Trajectory(CGL(rows.shape[1]), steps)
                started.append(latest[key])
            wanted = length - latest[key].estimator.n if length else len(rows)
            latest[key].extend(rows[:wanted])
            rows = rows[wanted:]
    if left_out:
        tell(
            f"the first {MOST_TRAJECTORIES:,} trajectories suffice; {left_out:,} rows are left out"
        )
    return [one for one in started if length in (None, one.estimator.n)]
