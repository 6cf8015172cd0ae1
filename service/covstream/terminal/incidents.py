"""The table of incidents and failed sensors that `covstream score` ends with."""

from typing import Any

from covstream.terminal.text import moment

_MOST_LINES = 20
_LEAST_SHARE = 0.1  # of a feature that is named after the first


class IncidentTable:
    """Unless `timed`, the events' times are numbers of rows."""

    def __init__(self, timed: bool) -> None:
        self._when = moment if timed else "row {}".format
        self._opened: list[dict[str, Any]] = []
        self._closed: dict[tuple[str, str | None, int], dict[str, Any]] = {}

    def add(self, event: dict[str, Any]) -> None:
        """Take in an event that is not a row's."""
        if event["type"] in ("incident_closed", "sensor_recovered"):
            self._closed[_subject(event)] = event
        else:
            self._opened.append(event)

    def lines(self) -> list[str]:
        if not self._opened:
            return ["no incidents"]
        rows = [("stream", "what", "since", "until", "features")]
        rows += map(self._cells, self._opened[:_MOST_LINES])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if (more := len(self._opened) - _MOST_LINES) > 0:
            lines.append(f"and {more:,} more; --anomaly-output incidents prints them all")
        return lines

    def _cells(self, opened: dict[str, Any]) -> tuple[str, str, str, str, str]:
        closed = self._closed.get(_subject(opened))
        until = self._when(closed["event_time"]) if closed else "the end"
        if closed and closed.get("reason") == "accepted":
            until += ", accepted"
        features = opened.get("feature") or ", ".join(
            f"{blamed['feature']} {blamed['share']:.0%}"
            for rank, blamed in enumerate(opened["blame"][:3])
            if not rank or blamed["share"] >= _LEAST_SHARE
        )
        what = opened["type"].removeprefix("sensor_").removesuffix("_opened")
        return opened["stream"], what, self._when(opened["since"]), until, features


def _subject(event: dict[str, Any]) -> tuple[str, str | None, int]:
    return event["stream"], event.get("feature"), event["since"]
