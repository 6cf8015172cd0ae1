"""The flags that stand for settings."""

import argparse
from typing import Any

from covstream.settings import PREFIX, Settings, load_settings

_HELP = {
    "bootstrap_servers": "Kafka brokers, as host:port",
    "application_id": "consumer group, and prefix of the topics",
    "features": "names such as temp,dewp, or a count",
    "input_topics": "comma-separated topics of observations",
    "output_topic": "topic of snapshots",
    "partitions": "partitions of the topics that are created",
    "input_format": "json or f64",
    "time_format": "a unit such as ms, an order such as dmy, or a strptime pattern",
    "series_field": "field that names a reading's feature, or @key",
    "value_field": "field that holds a reading's number",
    "rows_field": "field whose array holds the rows or readings",
    "stream": "put everything in the one stream of this name",
    "sample": "make one row for each interval of this length, such as 1m",
    "fill": "how long a last value stands in for a missing one",
    "grace": "how far behind its stream a reading may be",
    "change": "diff, return or log-return, from each row to the next",
    "incomplete_rows": "skip or pairwise",
    "alpha": "miscoverage of the bounds",
    "bounds": "blocks, calibrated or off",
    "calibration_file": "a table from `covstream calibrate`",
    "window": "length of the event-time window, such as 15m",
    "half_life": "add an estimate whose weights halve in this much event time",
    "forecast": "forecast the covariance of periods of this length, such as 1d",
    "http_port": "port of /metrics, /healthz and /readyz",
}
CLUSTER = ("bootstrap_servers", "application_id")
STATISTICS = (
    "alpha",
    "bounds",
    "calibration_file",
    "window",
    "half_life",
    "forecast",
    "incomplete_rows",
)
SAMPLING = ("sample", "fill", "grace", "change")


def add_setting_flags(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add a flag for each named setting."""
    for name in names:
        parser.add_argument(
            f"--{name.replace('_', '-')}", help=f"{_HELP[name]} [{PREFIX}{name.upper()}]"
        )


def settings_from(args: argparse.Namespace, **overrides: Any) -> Settings:
    """The environment's settings, under the flags, under `overrides`."""
    flags = {name: getattr(args, name, None) for name in _HELP}
    return load_settings(**flags | overrides)
