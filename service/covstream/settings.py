"""Every setting, read from `COVSTREAM_*` variables and checked once."""

import difflib
import os
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import time
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from covstream import setting_values as values
from covstream.errors import CovstreamError
from covstream.setting_values import MAX_FEATURES as MAX_FEATURES
from covstream.setting_values import Duration, FieldName, Interval, Topic
from covstream.setting_values import duration_text as duration_text
from covstream.setting_values import milliseconds as milliseconds

PREFIX = "COVSTREAM_"
KAFKA_PREFIX = PREFIX + "KAFKA_"
_LEAST_FUTURE_MS = 5000
_NEVER_WIDE = 256  # a snapshot of a list this long always holds its own matrices


def _purpose(title: str) -> Callable[..., Any]:
    """Declares the settings that are flags, which `--help` lists under this title."""
    return lambda default, text, **limits: Field(default, title=title, description=text, **limits)


_cluster = _purpose("the cluster")
_features = _purpose("features")
_input = _purpose("reading the input")
_sampling = _purpose("sampling")
_calendar = _purpose("the calendar")
_statistics = _purpose("statistics")
_anomalies = _purpose("anomalies")
_topics = _purpose("topics")
_worker = _purpose("the worker")
_monitoring = _purpose("HTTP and logs")


class Settings(BaseSettings):
    """The settings of docs/reference/configuration.md. Build one with `load_settings`."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, validate_default=False
    )

    bootstrap_servers: Annotated[str, "HOST:PORT"] = _cluster("localhost:9092", "Kafka brokers")
    application_id: Topic = _cluster("covstream", "consumer group, and prefix of the topics")
    msk_iam_region: Annotated[str, "REGION"] | None = _cluster(None, "log in to MSK with IAM")

    features: values.Features = _features(
        (), "names such as temp,dewp; a count; or '*' or '/fields/*' for all that come"
    )
    """Empty where each stream has the features that it has been sent."""
    max_features: int = _features(256, "the most that a stream discovers", ge=1, le=MAX_FEATURES)
    feature_ttl: Duration | None = _features(None, "drop a feature that is silent for this long")

    input_format: Literal["json", "f64"] = _input("json", "how values are encoded")
    key_field: FieldName | None = _input(None, "names the stream, in place of the record's key")
    time_field: FieldName | None = _input(None, "holds the event time")
    time_format: Annotated[str, "FORMAT"] | None = _input(
        None, "a unit such as ms, an order such as dmy, or a strptime pattern"
    )
    series_field: FieldName | None = _input(None, "names a reading's feature; or @key")
    value_field: FieldName = _input("value", "holds a reading's number")
    rows_field: FieldName | None = _input(None, "holds an array of rows or readings")
    stream: Annotated[str, "NAME"] | None = _input(None, "put everything in this one stream")
    where: values.Conditions = _input((), "take only the rows and readings that match")
    missing: values.Marks = _input((), "marks a missing value, in one feature or in all")
    max_record_bytes: int = _input(4 << 20, "refuse a larger value", ge=1024, le=1 << 30)

    sample: Interval | None = _sampling(None, "make one row for each such interval, such as 1m")
    fill: Interval | None = _sampling(None, "how long a last value stands in for a missing one")
    grace: Interval = _sampling(5000, "how far behind its stream a reading may be")
    change: Literal["diff", "return", "log-return"] | None = _sampling(
        None, "use the change from each row to the next"
    )
    max_gap: Interval | None = _sampling(None, "take no change across a longer gap between rows")

    time_zone: values.Zone = _calendar("UTC", "of days and weeks, and of times written without one")
    day_start: values.TimeOfDay = _calendar(time(), "when a day begins, such as 17:00")
    week_start: values.Weekday | None = _calendar(None, "when a week begins, such as monday")

    incomplete_rows: Literal["skip", "pairwise"] = _statistics(
        "skip", "for rows with gaps; discovered features make it pairwise"
    )
    window: Duration | None = _statistics(None, "add a sliding window of event time, such as 15m")
    half_life: Interval | None = _statistics(None, "add an estimate whose weights halve this often")
    forecast: Interval | None = _statistics(None, "forecast periods of this length, such as 1d")
    alpha: float = _statistics(0.05, "miscoverage of the bounds", ge=0.001, lt=1)
    bounds: Literal["blocks", "off", "calibrated"] = _statistics("blocks", "how bounds are made")
    calibration_file: Path | None = _statistics(None, "a table from `covstream calibrate`")
    future_allowance: Duration | None = _statistics(None, "how far ahead an event time may be")

    anomaly_rate: float | None = _anomalies(
        None, "score rows, so that this share of healthy ones alarm, such as 0.01", ge=0.0001, lt=1
    )
    anomaly_baseline: int | None = _anomalies(None, "stop learning after this many rows", ge=1)
    anomaly_output: Literal["incidents", "alarms", "rows"] = _anomalies(
        "incidents", "publish incidents, or alarms as well, or every row's score"
    )

    input_topics: values.Topics = _topics((), "of observations (default: <id>.observations)")
    output_topic: Topic = _topics("", "of snapshots (default: <id>.snapshots)")
    matrix_topic: Topic = _topics("", "of wide snapshots' matrices (default: <id>.matrices)")
    anomaly_topic: Topic = _topics("", "of anomaly events (default: <id>.anomalies)")
    dead_letter_topic: Topic = _topics("", "of refused records (default: <id>.dead-letters)")
    manage_topics: bool = _topics(True, "create missing topics")
    partitions: int = _topics(6, "of the topics that are created", ge=1, le=1024)
    replication_factor: int | None = _topics(None, "of the topics that are created", ge=1)
    delta_partitions: int | None = _topics(None, "use only this many of the deltas'", ge=1, le=1024)

    commit_interval_ms: int = _worker(100, "time between transactions", ge=1, le=60_000)
    snapshot_interval_ms: int = _worker(1000, "least time between a stream's snapshots", ge=0)
    checkpoint_interval_ms: int = _worker(300_000, "longest wait for a checkpoint", ge=100)
    max_streams: int = _worker(200_000, "the most streams that a worker holds", ge=1)
    memory_limit: values.Size | None = _worker(None, "such as 2Gi (default: the container's)")
    stream_ttl: Duration | None = _worker(None, "forget a stream that is silent for this long")
    on_input_gap: Literal["stop", "continue"] = _worker("stop", "when unread input was deleted")
    startup_timeout: Duration = _worker(60_000, "how long to wait for Kafka's first answer")

    http_host: Annotated[str, "ADDRESS"] = _monitoring("127.0.0.1", "address to listen on")
    http_port: int = _monitoring(9464, "port to listen on; 0 takes a free one", ge=0, le=65535)
    log_level: values.LogLevel = _monitoring("INFO", "the least that is logged")

    # These can hold passwords, and any user of a machine can read a command line.
    schema_registry_url: SecretStr | None = None
    kafka: Annotated[dict[str, SecretStr], NoDecode] = Field(default_factory=dict)
    """librdkafka properties, from `COVSTREAM_KAFKA_*`."""

    feature_pattern: str | None = None
    """No setting of its own, but FEATURES where that is `*` or a pointer such as `/fields/*`."""

    @property
    def feature_prefix(self) -> str:
        """The JSON Pointer of the object whose members are discovered; empty for the row itself."""
        return (self.feature_pattern or "").removesuffix("*").removesuffix("/")

    @property
    def features_vary(self) -> bool:
        """Whether a stream has only the features that it has been sent, or lately has."""
        return bool(self.feature_pattern or self.feature_ttl)

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.time_zone)

    @property
    def day_start_ms(self) -> int:
        """DAY_START by the local clock, from midnight."""
        return (60 * self.day_start.hour + self.day_start.minute) * 60_000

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

    @model_validator(mode="before")
    @classmethod
    def _set_the_pattern_apart(cls, given: dict[str, Any]) -> dict[str, Any]:
        given = {name: value for name, value in given.items() if name != "feature_pattern"}
        match values.split(given.get("features")):
            case [name] if values.is_pattern(name):
                discovery = {"features": (), "feature_pattern": name}
                return {"incomplete_rows": "pairwise"} | given | discovery
        return given

    @model_validator(mode="after")
    def _name_the_topics(self) -> Self:
        self.input_topics = self.input_topics or (f"{self.application_id}.observations",)
        self.output_topic = self.output_topic or f"{self.application_id}.snapshots"
        self.matrix_topic = self.matrix_topic or f"{self.application_id}.matrices"
        self.anomaly_topic = self.anomaly_topic or f"{self.application_id}.anomalies"
        self.dead_letter_topic = self.dead_letter_topic or f"{self.application_id}.dead-letters"
        roles = [(f"{PREFIX}INPUT_TOPICS", topic) for topic in self.input_topics]
        written = ["output_topic", "dead_letter_topic"]
        if self.anomaly_rate:
            written.append("anomaly_topic")
        if self.feature_pattern or len(self.features) > _NEVER_WIDE:
            written.append("matrix_topic")
        roles += [(PREFIX + name.upper(), getattr(self, name)) for name in written]
        roles += [("the deltas", self.delta_topic), ("the checkpoints", self.checkpoint_topic)]
        shared, uses = Counter(topic for _, topic in roles).most_common(1)[0]
        if uses > 1:
            users = " and ".join(role for role, topic in roles if topic == shared)
            raise ValueError(f"topic {shared} has two roles: {users} must differ")
        return self

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        if self.bounds == "calibrated" and self.calibration_file is None:
            raise ValueError(f"{PREFIX}BOUNDS=calibrated needs {PREFIX}CALIBRATION_FILE")
        if self.bounds == "calibrated" and self.feature_pattern:
            raise ValueError(
                f"{PREFIX}BOUNDS=calibrated needs its table's list in {PREFIX}FEATURES"
            )
        if self.feature_ttl and self.incomplete_rows == "skip":
            raise ValueError(
                f"{PREFIX}FEATURE_TTL needs {PREFIX}INCOMPLETE_ROWS=pairwise, as a silent feature "
                "would make every row incomplete"
            )
        if self.anomaly_baseline and not self.anomaly_rate:
            raise ValueError(f"{PREFIX}ANOMALY_BASELINE needs {PREFIX}ANOMALY_RATE, such as 0.01")
        for name in "series_field", "fill", "change", "max_gap":
            if getattr(self, name) and not self.sample:
                raise ValueError(
                    f"{PREFIX}{name.upper()} needs {PREFIX}SAMPLE, the length of the interval "
                    "that makes one row, such as 1m"
                )
        if self.max_gap and self.sample and self.max_gap < self.sample:
            raise ValueError(
                f"{PREFIX}MAX_GAP must be at least {PREFIX}SAMPLE, as no two rows are closer"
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


NAMES = tuple(name for name in Settings.model_fields if name not in ("kafka", "feature_pattern"))
"""The settings that have a variable of their own."""


def load_settings(defaults: Mapping[str, Any] | None = None, **overrides: Any) -> Settings:
    """Read the environment, with `overrides` on top; an override of None is no override.

    `defaults` are a command's own, for settings that neither of those gives.
    Raises CovstreamError, naming the variable, for a wrong value or a misspelt name.
    """
    _refuse_misspellings()
    variables = {name.upper() for name, value in os.environ.items() if value}
    given = {k: v for k, v in (defaults or {}).items() if PREFIX + k.upper() not in variables}
    given |= {name: value for name, value in overrides.items() if value is not None}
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
    known = [name.upper() for name in NAMES]
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if name == variable or name in known or variable.startswith(KAFKA_PREFIX):
            continue
        if near := difflib.get_close_matches(name, known, n=1, cutoff=0.8):
            raise CovstreamError(f"{variable} is not a setting; did you mean {PREFIX}{near[0]}?")
