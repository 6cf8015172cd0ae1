"""Shares the memory for state among a worker's delta partitions.

A partition that does not fit is left unloaded, and its deltas wait in Kafka. To stop instead would
hand every partition to the other workers, and stop them in turn.
"""

import logging
import threading
import time
from collections.abc import Iterator

from covstream.pipeline.budget import PROCESS_BYTES, size_text
from covstream.settings import PREFIX

log = logging.getLogger(__name__)
_RETRY_SECONDS = 300  # compaction, or a backlog's end, can make a partition smaller


class Ledger:
    """Restores claim their memory from threads of their own."""

    def __init__(self, state_bytes: int) -> None:
        self.unfit: dict[int, int] = {}
        """What each partition needed when it last did not fit, until it has been restored."""
        self._state_bytes = state_bytes
        self._taken: dict[int, int] = {}
        self._retry_at: dict[int, float] = {}
        self._lock = threading.Lock()

    def open(self, number: int) -> None:
        """Let a partition make claims."""
        with self._lock:
            self._taken[number] = 0

    def claim(self, number: int, size: int) -> bool:
        """Note that a partition takes this much in all. If that does not fit, it takes nothing."""
        with self._lock:
            if number not in self._taken:  # its restore has been cancelled
                return False
            fits = size - self._taken[number] + sum(self._taken.values()) <= self._state_bytes
            self._taken[number] = size if fits else 0
            return fits

    def note_loaded(self, sizes: dict[int, int]) -> bool:
        """Note what the loaded partitions take, and say whether they fit. Restores give way."""
        with self._lock:
            self._taken |= sizes
        return sum(sizes.values()) <= self._state_bytes

    def leave_out(self, number: int, needed: int) -> None:
        """Note that a partition is not loaded, and tell the operator unless it will be at once."""
        self._retry_at[number] = time.monotonic() + _RETRY_SECONDS
        with self._lock:
            self.unfit[number], self._taken[number] = needed, 0
            wanted = sum(max(size, self.unfit.get(n, 0)) for n, size in self._taken.items())
        if wanted > self._state_bytes:
            log.error(
                f"delta partition {number} needs {size_text(needed)}, and does not fit beside this "
                f"worker's others in the {size_text(self._state_bytes)} that it has for state; "
                "its streams wait, and lose nothing; add workers, or raise the memory limit "
                f"(or {PREFIX}MEMORY_LIMIT) to over {size_text(wanted + PROCESS_BYTES)}"
            )

    def due(self) -> Iterator[int]:
        """The partitions to try again, each of which then holds the room that it needed."""
        for number, retry_at in list(self._retry_at.items()):
            if self.claim(number, self.unfit[number]) or time.monotonic() >= retry_at:
                del self._retry_at[number]
                yield number

    def close(self, number: int) -> None:
        """Forget a partition."""
        with self._lock:
            for table in self._taken, self.unfit, self._retry_at:
                table.pop(number, None)
