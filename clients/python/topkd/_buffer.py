"""The events that wait to be sent, added up by item."""

import logging
import threading
from collections import deque
from dataclasses import dataclass, replace
from time import time

MAX_ITEM_BYTES = 4096
MAX_WEIGHT = 2**53 - 1
BATCH_BYTES = 256 << 10
# The memory of an entry, apart from its text.
ENTRY_BYTES = 256
MAX_DEBTS = 10_000

log = logging.getLogger("topkd")


@dataclass
class Stats:
    """Numbers of events: calls of `insert` and `delete`."""

    sent: int = 0
    dropped: int = 0
    buffered: int = 0
    late: int = 0
    """Entries, each of one or more sent events, that were too old for their window."""
    retries: int = 0
    """Requests that failed and were repeated."""
    last_error: str | None = None


@dataclass(slots=True)
class Entry:
    """An item's events within one second. Its inserts are sent before its deletes."""

    sketch: str
    item: str
    time: float
    size: int
    inserted: int = 0
    deleted: int = 0
    events: int = 0


class Buffer:
    """Safe across threads. Its lock is never held during I/O."""

    def __init__(self, max_bytes: int) -> None:
        self.is_closed = False
        self.wake = threading.Event()
        # A signal handler or a finalizer may count an event while its thread holds the lock.
        self._lock = threading.RLock()
        self._progress = threading.Condition(self._lock)
        self._queue: deque[Entry] = deque()
        self._growing: dict[tuple[str, str], Entry] = {}
        self._second = 0.0
        self._max_bytes, self._bytes = max_bytes, 0
        self._queued = self._settled = 0
        # The weight of dropped inserts, which must be subtracted from their deletes.
        self._debts: dict[tuple[str, str], int] = {}
        self._stats = Stats()
        self._logged: set[str] = set()

    def add(
        self, sketch: str, item: str, weight: int, is_delete: bool, is_paired: bool = False
    ) -> bool:
        """Whether the event was buffered. The delete of an open item always is, so that it ends."""
        now, key = time(), (sketch, item)
        with self._lock:
            if not 0 <= now - self._second < 1:
                self._growing, self._second = {}, now // 1
            entry = self._growing.get(key)
            if type(weight) is not int or not 0 <= weight <= MAX_WEIGHT:
                return self.drop("a weight is not a whole number from 0 to 2^53 - 1", 1)
            # Inserts go first, so an excess delete in the entry would cancel this insert.
            if entry is None or (not is_delete and entry.deleted > entry.inserted):
                if not isinstance(sketch, str):
                    return self.drop("a sketch's name is not a string", 1)
                size = len(str(item).encode(errors="replace"))
                if size > MAX_ITEM_BYTES:
                    return self.drop(f"an item is longer than {MAX_ITEM_BYTES} bytes", 1)
                entry = Entry(sketch, str(item), now, size + len(sketch) + ENTRY_BYTES)
                is_full = self._bytes + entry.size > self._max_bytes
                if self.is_closed or (is_full and not (is_paired and is_delete)):
                    if not is_paired:
                        self._owe(key, -weight if is_delete else weight)
                    return self.drop(
                        "the client is closed" if self.is_closed else "the buffer is full", 1
                    )
                self._growing[key] = entry
                self.push(entry)
            if is_delete:
                entry.deleted += weight
            else:
                entry.inserted += weight
            entry.events += 1
            self._stats.buffered += 1
        return True

    def push(self, entry: Entry) -> None:
        """Queues an entry, even if the buffer is full."""
        with self._lock:
            self._queue.append(entry)
            self._queued += 1
            self._bytes += entry.size
            if self._bytes - entry.size < min(BATCH_BYTES, self._max_bytes // 2) <= self._bytes:
                self.wake.set()

    def _owe(self, key: tuple[str, str], change: int) -> int:
        """Changes the weight to subtract from an item's deletes, and returns the old weight."""
        before = self._debts.pop(key, 0)
        if before + change > 0 and len(self._debts) < MAX_DEBTS:
            self._debts[key] = before + change
        return before

    def drop(self, reason: str, events: int, detail: str = "") -> bool:
        """Counts lost events, and logs each reason once."""
        with self._lock:
            self._stats.dropped += events
            self._stats.last_error = detail or reason
            is_new = reason not in self._logged
            self._logged.add(reason)
        if is_new:
            log.warning("topkd drops events: %s", detail or reason)
        return False

    def take(self) -> list[Entry]:
        """The oldest entries, which count against the limit until they are settled."""
        batch, size = [], 0
        with self._lock:
            self._growing = {}
            while self._queue and size < BATCH_BYTES:
                entry = self._queue.popleft()
                if entry.deleted:
                    owed = self._owe((entry.sketch, entry.item), -entry.deleted)
                    entry.deleted -= min(owed, entry.deleted)
                batch.append(entry)
                size += entry.size
        return batch

    def settle(self, sent: list[Entry], lost: list[Entry], skipped: int = 0, late: int = 0) -> None:
        """Frees entries. The caller has counted the `lost` and the `skipped` as dropped."""
        with self._lock:
            if self.is_closed:
                return
            for entry in lost:
                self._owe((entry.sketch, entry.item), entry.inserted - entry.deleted)
            for entry in sent + lost:
                self._bytes -= entry.size
                self._stats.buffered -= entry.events
            self._settled += len(sent) + len(lost)
            self._stats.sent += sum(entry.events for entry in sent) - skipped
            self._stats.late += late
            self._progress.notify_all()

    def note_retry(self, cause: Exception) -> None:
        """Counts a request that will be repeated."""
        with self._lock:
            self._stats.retries += 1
            self._stats.last_error = str(cause)

    def flush(self, timeout: float) -> bool:
        """Waits until all that is buffered now has been settled."""
        with self._lock:
            target = self._queued
            self.wake.set()
            self._progress.wait_for(lambda: self._settled >= target or self.is_closed, timeout)
            return self._settled >= target

    def close(self) -> None:
        """Drops the events that are still buffered."""
        with self._lock:
            if self._stats.buffered:
                self.drop("the client closed before they were acknowledged", self._stats.buffered)
            self.is_closed, self._stats.buffered, self._growing = True, 0, {}
            self._queue.clear()
            self._progress.notify_all()
            self.wake.set()

    def stats(self) -> Stats:
        """A copy of the statistics."""
        with self._lock:
            return replace(self._stats)
