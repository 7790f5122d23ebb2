"""The thread that sends a buffer's entries, one batch at a time."""

import random
import secrets
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ._buffer import BATCH_BYTES, ENTRY_BYTES, Buffer, Entry, log
from ._transport import Error, Transport, sketch_path

FIRST_BACKOFF, MAX_BACKOFF, MAX_RETRY_AFTER = 0.1, 5.0, 60.0
ROUTE = "/v1/events?on_invalid=skip"


@dataclass
class _OwnSketch:
    """A sketch of this process alone, with the counts that the server has acknowledged."""

    ttl: float
    spec: dict[str, Any]
    held: Counter[str] = field(default_factory=Counter)
    retry_at: float = 0
    """When to try creating the sketch again, after the server rejected it."""
    is_new: bool = False


def _lines(entry: Entry) -> list[dict[str, object]]:
    weights = [it for it in (entry.inserted, -entry.deleted) if it] or [0]
    common = {"sketch": entry.sketch, "item": entry.item, "time": int(entry.time * 1000) / 1000}
    return [{**common, "weight": weight} for weight in weights]


class Sender:
    """Each process has one sender, with a producer name of its own."""

    def __init__(self, transport: Transport, max_bytes: int, interval: float) -> None:
        self.buffer = Buffer(max_bytes)
        self._transport, self._interval = transport, interval
        self._producer, self._sequence = secrets.token_hex(8), 0
        self._own: dict[str, _OwnSketch] = {}
        threading.Thread(target=self._run, name="topkd", daemon=True).start()

    def own_sketch(self, prefix: str, ttl: float, spec: dict[str, Any]) -> str:
        """Returns the name of the process's sketch, and keeps that sketch alive from now on."""
        name = prefix + self._producer
        if name not in self._own:
            spec = {"algorithm": "live", **spec, "ttl": f"{ttl * 1000:.0f}ms"}
            self._own.setdefault(name, _OwnSketch(ttl, spec))
            self.buffer.wake.set()
        return name

    def _run(self) -> None:
        buffer = self.buffer
        while not buffer.is_closed:
            buffer.wake.wait(
                min([self._interval, *(it.ttl / 3 for it in self._own.copy().values())])
            )
            buffer.wake.clear()
            # Any write renews a ttl, even one of no weight.
            for name in self._own.copy():
                buffer.push(Entry(name, "", time.time(), ENTRY_BYTES))
            batch = buffer.take()
            self._deliver(batch)
            if sum(entry.size for entry in batch) >= BATCH_BYTES:
                buffer.wake.set()

    def _deliver(self, batch: list[Entry]) -> None:
        self._sequence += 1
        sequence, backoff = f"{self._producer}:{self._sequence}", FIRST_BACKOFF
        body = [line for entry in batch for line in _lines(entry)]
        while batch and not self.buffer.is_closed:
            try:
                self._renew_own_sketches()
                return self._acknowledge(batch, self._transport.call("POST", ROUTE, body, sequence))
            except Error as error:
                if error.status == 413 and len(batch) > 1:
                    self._deliver(batch[: len(batch) // 2])
                    return self._deliver(batch[len(batch) // 2 :])
                if not error.may_pass:
                    self.buffer.drop(error.code, sum(it.events for it in batch), str(error))
                    return self.buffer.settle([], batch)
                self.buffer.note_retry(error)
                time.sleep(
                    min(error.retry_after, MAX_RETRY_AFTER) + backoff * random.uniform(0.5, 1)
                )
                backoff = min(2 * backoff, MAX_BACKOFF)
            except Exception as error:
                # Without this thread, every later event would be lost unseen.
                self.buffer.drop("they cannot be sent", sum(it.events for it in batch), repr(error))
                return self.buffer.settle([], batch)

    def _acknowledge(self, batch: list[Entry], reply: dict[str, Any]) -> None:
        refused = set(reply.get("refused", []))
        sent = [it for it in batch if it.sketch not in refused]
        lost = [it for it in batch if it.sketch in refused]
        skipped = reply.get("skipped", 0) - sum(len(_lines(it)) for it in lost)
        skipped = max(0, min(skipped, sum(it.events for it in sent)))
        if lost or skipped:
            detail = " ".join(reply.get("warnings", []))
            self.buffer.drop(
                "the server skipped them", skipped + sum(it.events for it in lost), detail
            )
        for entry in sent:
            if own := self._own.get(entry.sketch):
                own.held[entry.item] += entry.inserted - entry.deleted
                if own.held[entry.item] <= 0:
                    del own.held[entry.item]
        self.buffer.settle(sent, lost, skipped, reply.get("late", 0))

    def _renew_own_sketches(self) -> None:
        """Recreates, with its counts, each process sketch that the server has lost.

        This comes before every batch, since the batch would make a plain sketch in its place.
        """
        for name, own in self._own.copy().items():
            if time.monotonic() < own.retry_at:
                continue
            try:
                own.is_new |= self._transport.call("PUT", sketch_path(name), own.spec)["created"]
                if own.is_new and own.held:
                    held = [{"sketch": name, "item": it, "weight": n} for it, n in own.held.items()]
                    self._transport.call("POST", ROUTE, held, f"{self._producer}.again:1")
            except Error as error:
                if error.may_pass:
                    raise
                if not own.retry_at:
                    log.warning("topkd cannot make %s: %s", name, error)
                own.retry_at = time.monotonic() + own.ttl / 3
            else:
                own.retry_at = 0
            own.is_new = False
