"""Warnings that a worker gives once, however many partitions and streams have the cause."""

import logging

from covstream.settings import Settings

log = logging.getLogger(__name__)
_told: dict[str, Settings] = {}
"""Whose settings each subject was last about. All of a worker's partitions share theirs."""


def warn_once(settings: Settings, subject: str, message: str) -> None:
    if _told.get(subject) is not settings:
        _told[subject] = settings
        log.warning(message)
