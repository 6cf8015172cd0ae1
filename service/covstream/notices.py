"""Warnings that a worker gives once, however many partitions and streams have the cause."""

import logging

from covstream.settings import Settings

log = logging.getLogger(__name__)
_told: dict[str, Settings] = {}
"""Whose settings each subject was last about. All of a worker's partitions share theirs."""


def has_warned(settings: Settings, subject: str) -> bool:
    return _told.get(subject) is settings


def warn_once(settings: Settings, subject: str, message: str) -> None:
    if not has_warned(settings, subject):
        _told[subject] = settings
        log.warning(message)
