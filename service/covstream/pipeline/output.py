"""What a step hands over for one transaction."""

from collections import Counter
from dataclasses import dataclass, field

from covstream.kernels.jit import Floats
from covstream.records.dead_letter import DeadLetter, write_dead_letter
from covstream.records.messages import Outgoing

_RECORD_BYTES = 200


@dataclass
class Output:
    """Records to produce, and what to count once they are committed."""

    records: list[Outgoing] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    """By the name of a counter in the catalogue of metrics."""
    dead_letters: Counter[str] = field(default_factory=Counter)
    """By reason."""
    waits: list[Floats] = field(default_factory=list)
    """For each newly published stream: its oldest and newest record's timestamps, and its rows."""
    size: int = 0
    """About how much memory the records take."""

    def add(self, record: Outgoing) -> None:
        self.records.append(record)
        self.size += len(record.value or b"") + len(record.key or b"") + _RECORD_BYTES
        for _, value in record.headers or ():
            self.size += len(value or b"") + _RECORD_BYTES

    def extend(self, later: "Output") -> None:
        self.records += later.records
        self.size += later.size
        self.counts.update(later.counts)
        self.dead_letters.update(later.dead_letters)
        self.waits += later.waits

    def add_dead_letter(self, topic: str, letter: DeadLetter) -> None:
        for record in write_dead_letter(topic, letter):
            self.add(record)
        self.dead_letters[letter.reason] += 1
