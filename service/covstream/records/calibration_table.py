"""The calibration table on disk: versioned JSON."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from covstream.errors import CovstreamError
from covstream.stats.calibration import Calibration, fewest_trajectories

VERSION = 1
_REMEDY = "build one with `covstream calibrate`"


class _Step(msgspec.Struct):
    n: Annotated[int, msgspec.Meta(ge=2)]
    trajectories: int
    radius: list[list[Annotated[float, msgspec.Meta(ge=0, le=1e300)]]]


class _Version(msgspec.Struct):
    calibration_table: int


class _Table(_Version):
    features: list[str]
    alpha: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    held_out_rows: int
    steps: Annotated[list[_Step], msgspec.Meta(min_length=1)]


def save_table(path: str | Path, features: Sequence[str], calibration: Calibration) -> None:
    """Write a table for `COVSTREAM_CALIBRATION_FILE`. `features` names its columns, in order."""
    if len(features) != (p := calibration.radii.shape[1]):
        raise CovstreamError(f"the calibration has {p} features, and {len(features)} are named")
    parts = zip(calibration.steps, calibration.trajectories, calibration.radii, strict=True)
    steps = [_Step(n, count, radius.tolist()) for n, count, radius in parts]
    table = _Table(VERSION, list(features), calibration.alpha, calibration.held_out_rows, steps)
    try:
        Path(path).write_bytes(msgspec.json.encode(table) + b"\n")
    except OSError as error:
        raise CovstreamError(f"cannot write the table {path}: {error.strerror}") from None


def load_table(path: str | Path, features: Sequence[str], alpha: float) -> Calibration:
    """Read a table. Raises CovstreamError unless it is whole and for these features and alpha."""
    table = _read(Path(path))
    if table.features != list(features):
        raise CovstreamError(
            f"the calibration table {path} is for the features {','.join(table.features)}, "
            f"not {','.join(features)}; use the same list in the same order, or {_REMEDY}"
        )
    if table.alpha != alpha:
        raise CovstreamError(
            f"the calibration table {path} is for alpha {table.alpha}, not {alpha}; "
            f"set COVSTREAM_ALPHA={table.alpha}, or {_REMEDY}"
        )
    steps = tuple(step.n for step in table.steps)
    counts = tuple(step.trajectories for step in table.steps)
    if min(counts) < (fewest := fewest_trajectories(alpha)):
        raise CovstreamError(
            f"the calibration table {path} rests on {min(counts)} trajectories, and alpha {alpha} "
            f"needs {fewest}; {_REMEDY}"
        )
    if any(a >= b for a, b in pairwise(steps)):
        raise CovstreamError(f"the calibration table {path} has steps out of order; {_REMEDY}")
    p = len(features)
    for step in table.steps:
        square = [len(row) for row in step.radius] == [p] * p
        if not square or not np.array_equal(step.radius, np.transpose(step.radius)):
            raise CovstreamError(
                f"the calibration table {path} has no symmetric {p} x {p} radius at step {step.n}; "
                f"{_REMEDY}"
            )
    radii = np.array([step.radius for step in table.steps])
    return Calibration(table.alpha, steps, counts, radii, table.held_out_rows)


def _read(path: Path) -> _Table:
    try:
        text = path.read_text(encoding="utf-8-sig")
        version = msgspec.json.decode(text, type=_Version).calibration_table
        if version != VERSION:
            raise CovstreamError(
                f"the calibration table {path} has version {version}, and this release reads "
                f"version {VERSION}; upgrade covstream, or {_REMEDY}"
            )
        return msgspec.json.decode(text, type=_Table)
    except OSError as error:
        raise CovstreamError(
            f"cannot read the calibration table {path}: {error.strerror}; {_REMEDY}"
        ) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CovstreamError(f"{path} is not a calibration table ({error}); {_REMEDY}") from None
