"""The flags that stand for settings, made from the fields of `Settings`."""

import argparse
from collections.abc import Mapping
from datetime import time
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from covstream.setting_values import split
from covstream.settings import PREFIX, Settings, duration_text, load_settings

_FIELDS = {name: field for name, field in Settings.model_fields.items() if field.title}
_REPEATABLE = ("where", "missing")
_PLAIN_TYPES = {int: "N", float: "SHARE", bool: "true|false", Path: "FILE"}
_EPILOG = (
    f"A setting's flag overrides its variable: --half-life is {PREFIX}HALF_LIFE. Whatever can "
    f"hold a password is a variable only: {PREFIX}KAFKA_* and {PREFIX}SCHEMA_REGISTRY_URL."
)


def _for(purpose: str) -> tuple[str, ...]:
    return tuple(name for name, field in _FIELDS.items() if field.title == purpose)


EVERY_SETTING = tuple(_FIELDS)
CLUSTER = _for("the cluster")
FEATURES = _for("features")
INPUT = _for("reading the input")
SAMPLING = _for("sampling")
CALENDAR = _for("the calendar")
STATISTICS = _for("statistics")
ANOMALIES = _for("anomalies")
MONITORING = _for("HTTP and logs")


def add_setting_flags(parser: argparse.ArgumentParser, *names: str, **defaults: Any) -> None:
    """Add a flag for each named setting, under the heading of its purpose.

    A flag that the parser has already is left as it is. `defaults` name more settings, for which
    this command has a default of its own.
    """
    parser.epilog = parser.epilog or _EPILOG
    parser.set_defaults(setting_defaults=(parser.get_default("setting_defaults") or {}) | defaults)
    for name in (*names, *defaults):
        flag, field = f"--{name.replace('_', '-')}", _FIELDS[name]
        if flag in parser._option_string_actions:
            continue
        metavar = _metavar(*field.metadata, field.annotation)
        options: dict[str, Any] = {"help": _help(field, metavar, defaults.get(name, field.default))}
        if name in _REPEATABLE:
            options = {
                "help": f"{field.description}; repeatable",
                "action": "extend",
                "type": split,
            }
        _group(parser, field.title).add_argument(flag, metavar=metavar, **options)


def settings_from(args: argparse.Namespace, **overrides: Any) -> Settings:
    """The command's defaults, under the environment, under the flags, under `overrides`."""
    given = {name: getattr(args, name, None) for name in _FIELDS}
    flags = {name: value for name, value in given.items() if value != []}
    defaults: Mapping[str, Any] = getattr(args, "setting_defaults", {})
    return load_settings(defaults, **flags | overrides)


def _group(parser: argparse.ArgumentParser, title: str | None) -> argparse._ArgumentGroup:
    groups = {group.title: group for group in parser._action_groups}
    return groups.get(title) or parser.add_argument_group(title)


def _metavar(*annotations: Any) -> str:
    """What to call a value: the name that its type gives, or else its choices or its kind."""
    for name in annotations:
        if isinstance(name, str):
            return name
    for kind in annotations:
        if get_origin(kind) is Literal:
            return "|".join(get_args(kind))
        if name := _PLAIN_TYPES.get(kind) if isinstance(kind, type) else _metavar(*get_args(kind)):
            return name
    return ""


def _help(field: FieldInfo, metavar: str, default: Any) -> str:
    if default in (None, "", ()):
        return str(field.description)
    if metavar == "DURATION":
        default = duration_text(default)
    elif isinstance(default, time):
        default = f"{default:%H:%M}"
    elif isinstance(default, bool):
        default = str(default).lower()
    return f"{field.description} (default: {default})"
