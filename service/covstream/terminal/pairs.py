"""What every view of a stream needs: short names, the strongest pairs, and what is wrong."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from rich.text import Text

from covstream.client import Snapshot
from covstream.client.condition import silent_features
from covstream.errors import printable
from covstream.terminal.text import name, number, recent_moment

Pair = tuple[int, int]
_MOST_NAMED = 3
_LONGEST_NAME = 24


def short_names(features: Sequence[str]) -> dict[str, str]:
    """Each JSON Pointer as its last step, or as much more as tells it from the others.

    >>> list(short_names(["/fields/temp", "/fields/in/flow", "/fields/out/flow", "a/b"]).values())
    ['temp', 'in/flow', 'out/flow', 'a/b']
    """
    paths = {feature: feature.split("/") for feature in features if feature.startswith("/")}
    short = {feature: feature for feature in features}
    for steps in range(max(map(len, paths.values()), default=0) - 1, 0, -1):
        trial = short | {feature: "/".join(path[1:][-steps:]) for feature, path in paths.items()}
        uses = Counter(trial.values())
        short |= {f: s for f, s in trial.items() if uses[s] == 1 and s and not s.isdecimal()}
    return short


def strongest_pairs(snapshot: Snapshot, most: int = 1) -> list[Pair]:
    """The most correlated first, without silent features. A lone feature pairs with itself."""
    silent = silent_features(snapshot)
    live = np.array([k for k, f in enumerate(snapshot.features) if f not in silent], int)
    if not snapshot.n or len(live) < 2:
        return [(0, 0)] if snapshot.n and len(live) == len(snapshot.features) == 1 else []
    rows, columns = (live[side] for side in np.triu_indices(len(live), 1))
    weakness = np.nan_to_num(-np.abs(snapshot.correlation[rows, columns]), nan=1)
    last = min(most, len(weakness)) - 1
    chosen = np.flatnonzero(weakness <= np.partition(weakness, last)[last])
    order = chosen[np.argsort(weakness[chosen], kind="stable")[:most]]
    return [(int(rows[k]), int(columns[k])) for k in order]


def pair_name(names: Sequence[str], width: int) -> Text:
    """The longer name gives way first."""
    one, other = (Text(printable(each)).cell_len for each in names)
    first = max((width - 2) // 2, width - 2 - other)
    return Text(", ").join([name(names[0], first), name(names[1], width - 2 - min(one, first))])


def troubles(snapshot: Snapshot, short: Mapping[str, str]) -> Iterator[Text]:
    """A phrase for the open incident, one for the silent features, and one for the stuck."""

    def listed(features: Collection[str]) -> str:
        named = [name(short.get(f, f), _LONGEST_NAME).plain for f in list(features)[:_MOST_NAMED]]
        more = len(features) - len(named)
        return ", ".join(named) + (f" and {more:,} more" if more else "")

    def since(moment: int | None) -> str:
        return "" if moment is None else f" since {recent_moment(moment)}"

    if snapshot.anomaly and (incident := snapshot.anomaly.incident):
        phrase = f"incident{since(incident.since)}"
        for blame in incident.blame[:1]:
            phrase = (
                f"incident: {listed([blame.feature])}{since(incident.since)}, "
                f"read {number(blame.value)}, expected {number(blame.expected)}"
            )
        yield Text(phrase, "bold red")
    if silent := silent_features(snapshot):
        last = max((at for at in silent.values() if at is not None), default=None)
        yield Text(f"silent: {listed(silent)}{since(last)}", "yellow")
    if snapshot.anomaly and snapshot.anomaly.stuck:
        yield Text(f"stuck: {listed(snapshot.anomaly.stuck)}", "yellow")
