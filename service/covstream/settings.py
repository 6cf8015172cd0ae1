"""Every setting, read from `COVSTREAM_*` variables and checked once."""

import difflib
import os
import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from covstream.errors import CovstreamError

PREFIX = "COVSTREAM_"
KAFKA_PREFIX = PREFIX + "KAFKA_"
MAX_FEATURES = 256
_UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000}
_LONGEST_MS = 36_500 * _UNIT_MS["d"]
_LEAST_FUTURE_MS = 5000
_UNIT_BYTES = {"": 1, "M": 10**6, "G": 10**9, "T": 10**12, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}


def _names(value: object) -> object:
    return tuple(name.strip() for name in value.split(",")) if isinstance(value, str) else value


def _features(value: object) -> object:
    if isinstance(value, int | str) and str(value).strip().isdecimal():
        _check_feature_count(int(value))
        return tuple(f"x{i}" for i in range(int(value)))
    return _names(value)


def _check_feature_count(count: int) -> None:
    if not 1 <= count <= MAX_FEATURES:
        raise ValueError(f"takes 1 to {MAX_FEATURES} features, not {count}")


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if "" in names:
        raise ValueError("has an empty name")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names {repeated[0]!r} twice")
    return names


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,230}", name):
        raise ValueError("takes 1 to 230 letters, digits, dots, underscores and hyphens")
    return name


def milliseconds(text: str, least_ms: int = 100) -> int:
    """The length of a duration such as `90s`. Raises ValueError."""
    match = re.fullmatch(r"(\d+) ?(ms|s|m|h|d)", text.strip())
    if not match:
        raise ValueError("takes a duration such as 90s, 15m, 1h or 7d")
    length = int(match[1]) * _UNIT_MS[match[2]]
    if not least_ms <= length <= _LONGEST_MS:
        raise ValueError(f"must be between {duration_text(least_ms)} and 36500d")
    return length


def duration_text(length: int) -> str:
    """
    >>> duration_text(90_000), duration_text(7_200_000)
    ('90s', '2h')
    """
    unit = next(unit for unit in reversed(_UNIT_MS) if length % _UNIT_MS[unit] == 0)
    return f"{length // _UNIT_MS[unit]}{unit}"


def _duration(least_ms: int) -> BeforeValidator:
    return BeforeValidator(lambda v: milliseconds(v, least_ms) if isinstance(v, str) else v)


def _size(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?(?:([MGT]i?)B?)?", value.strip())
    if not match:
        raise ValueError("takes a size such as 2Gi, 1500Mi or 4G")
    return int(float(match[1]) * _UNIT_BYTES[match[2] or ""])


def _upper(value: object) -> object:
    return value.upper() if isinstance(value, str) else value


Topic = Annotated[str, AfterValidator(_topic)]
Duration = Annotated[int, _duration(1000)]
"""Milliseconds, written as `90s`, `15m`, `1h` or `7d`."""
Interval = Annotated[int, _duration(100)]
"""A duration that may be as short as `100ms`."""


class Settings(BaseSettings):
    """The settings that docs/configuration.md describes. Build one with `load_settings`."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, validate_default=False
    )

    bootstrap_servers: str = "localhost:9092"
    application_id: Topic = "covstream"
    features: Annotated[
        tuple[str, ...], NoDecode, BeforeValidator(_features), AfterValidator(_distinct)
    ] = ()
    input_topics: Annotated[
        tuple[Topic, ...], NoDecode, BeforeValidator(_names), AfterValidator(_distinct)
    ] = ()
    output_topic: Topic = ""
    dead_letter_topic: Topic = ""

    input_format: Literal["json", "f64"] = "json"
    key_field: str | None = None
    time_field: str | None = None
    time_format: str | None = None
    series_field: str | None = None
    value_field: str = "value"
    rows_field: str | None = None
    stream: str | None = None
    schema_registry_url: SecretStr | None = None
    max_record_bytes: int = Field(4 << 20, ge=1024, le=1 << 30)

    sample: Interval | None = None
    fill: Interval | None = None
    grace: Interval = 5000
    change: Literal["diff", "return", "log-return"] | None = None
    incomplete_rows: Literal["skip", "pairwise"] = "skip"

    alpha: float = Field(0.05, ge=0.001, lt=1)
    bounds: Literal["blocks", "off", "calibrated"] = "blocks"
    calibration_file: Path | None = None
    window: Duration | None = None
    half_life: Interval | None = None
    forecast: Interval | None = None
    future_allowance: Duration | None = None

    commit_interval_ms: int = Field(100, ge=1, le=60_000)
    snapshot_interval_ms: int = Field(1000, ge=0)
    checkpoint_interval_ms: int = Field(300_000, ge=100)
    max_streams: int = Field(200_000, ge=1)
    memory_limit: Annotated[int, BeforeValidator(_size), Field(ge=1)] | None = None
    stream_ttl: Duration | None = None
    on_input_gap: Literal["stop", "continue"] = "stop"

    manage_topics: bool = True
    partitions: int = Field(6, ge=1, le=1024)
    delta_partitions: int | None = Field(None, ge=1, le=1024)
    replication_factor: int | None = Field(None, ge=1)
    startup_timeout: Duration = 60_000
    msk_iam_region: str | None = None

    http_host: str = "127.0.0.1"
    http_port: int = Field(9464, ge=0, le=65535)
    log_level: Annotated[Literal["DEBUG", "INFO", "WARNING", "ERROR"], BeforeValidator(_upper)] = (
        "INFO"
    )
    kafka: Annotated[dict[str, SecretStr], NoDecode] = Field(default_factory=dict)
    """librdkafka properties, from `COVSTREAM_KAFKA_*`."""

    @property
    def delta_topic(self) -> str:
        return f"{self.application_id}.deltas"

    @property
    def checkpoint_topic(self) -> str:
        return f"{self.application_id}.checkpoints"

    @property
    def merge_group(self) -> str:
        return f"{self.application_id}.merge"

    @property
    def future_limit_ms(self) -> int | None:
        """How far ahead of the clock an event time may be; None where any time is taken."""
        if self.future_allowance is not None:
            return self.future_allowance
        limits = [self.window // 10] if self.window else []
        # A reading that is further ahead than the grace would make its successors late.
        limits += [self.grace] if self.sample or self.forecast else []
        # A row that is many half-lives ahead would leave its successors no weight.
        limits += [self.half_life] if self.half_life else []
        return max(_LEAST_FUTURE_MS, min(limits)) if limits else None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.input_topics = self.input_topics or (f"{self.application_id}.observations",)
        self.output_topic = self.output_topic or f"{self.application_id}.snapshots"
        self.dead_letter_topic = self.dead_letter_topic or f"{self.application_id}.dead-letters"
        topics = Counter([self.output_topic, self.dead_letter_topic, *self.input_topics])
        topics.update([self.delta_topic, self.checkpoint_topic])
        topic, uses = topics.most_common(1)[0]
        if uses > 1:
            raise ValueError(
                f"topic {topic} has two roles: {PREFIX}INPUT_TOPICS, {PREFIX}OUTPUT_TOPIC, "
                f"{PREFIX}DEAD_LETTER_TOPIC and the internal topics must all differ"
            )
        if len(self.features) > MAX_FEATURES:
            raise ValueError(
                f"{PREFIX}FEATURES takes 1 to {MAX_FEATURES} features, not {len(self.features)}"
            )
        if self.bounds == "calibrated" and self.calibration_file is None:
            raise ValueError(f"{PREFIX}BOUNDS=calibrated needs {PREFIX}CALIBRATION_FILE")
        return self

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        for name in "series_field", "fill", "change":
            if getattr(self, name) and not self.sample:
                raise ValueError(
                    f"{PREFIX}{name.upper()} needs {PREFIX}SAMPLE, the length of the interval "
                    "that makes one row, such as 1m"
                )
        if self.series_field == "@key" and not (self.stream or self.key_field):
            raise ValueError(
                f"{PREFIX}SERIES_FIELD=@key needs {PREFIX}STREAM or {PREFIX}KEY_FIELD, or each "
                "series would be a stream of its own"
            )
        if self.forecast and self.sample and self.forecast < 4 * self.sample:
            raise ValueError(
                f"{PREFIX}FORECAST must be at least 4 times {PREFIX}SAMPLE, as a period with "
                "fewer than 4 rows is passed over"
            )
        if self.incomplete_rows == "pairwise" and self.bounds == "calibrated":
            raise ValueError(
                f"{PREFIX}BOUNDS=calibrated is for complete rows, so it cannot be used with "
                f"{PREFIX}INCOMPLETE_ROWS=pairwise"
            )
        return self


def load_settings(**overrides: Any) -> Settings:
    """Read the environment, with `overrides` on top; an override of None is no override.

    Raises CovstreamError, naming the variable, for a wrong value or a misspelt name.
    """
    _refuse_misspellings()
    given = {name: value for name, value in overrides.items() if value is not None}
    from_environment = {
        name.removeprefix(KAFKA_PREFIX).lower().replace("_", "."): value
        for name, value in os.environ.items()
        if name.startswith(KAFKA_PREFIX) and value
    }
    given["kafka"] = from_environment | dict(given.get("kafka", {}))
    try:
        return Settings(**given)
    except ValidationError as error:
        raise CovstreamError("; ".join(map(_describe, error.errors()))) from None


def _describe(problem: Any) -> str:
    reason = str(problem["msg"]).removeprefix("Value error, ").removeprefix("Input ")
    if not problem["loc"]:
        return reason
    name = str(problem["loc"][0])
    secret = name in ("kafka", "schema_registry_url")
    shown = "" if secret else f" (got {problem['input']!r:.60})"
    return f"{PREFIX}{name.upper()} {reason}{shown}"


def _refuse_misspellings() -> None:
    """Only near misses are refused: Kubernetes service links share the prefix."""
    known = [name.upper() for name in Settings.model_fields if name != "kafka"]
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if name == variable or name in known or variable.startswith(KAFKA_PREFIX):
            continue
        if near := difflib.get_close_matches(name, known, n=1, cutoff=0.8):
            raise CovstreamError(f"{variable} is not a setting; did you mean {PREFIX}{near[0]}?")
