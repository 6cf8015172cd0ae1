"""What reading a snapshot and reading an event have in common."""

from typing import Any

from covstream.errors import CovstreamError

Fields = dict[str, Any]
_SCHEMA = 1


def check_schema(fields: Fields, what: str) -> None:
    """Raises CovstreamError if a later release has changed what the fields mean."""
    if fields["schema"] > _SCHEMA:
        raise CovstreamError(
            f"the {what} have schema {fields['schema']}, and this version reads {_SCHEMA}; "
            "upgrade covstream"
        )


def pick(fields: Fields, *names: str) -> Fields:
    return {name: fields[name] for name in names}
