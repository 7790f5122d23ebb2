"""A producer that batches events and retries without counting any twice.

seq 100000 | python3 examples/producer.py http://127.0.0.1:7755 numbers
"""

import json
import os
import random
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
from http.client import HTTPException

BATCH_EVENTS = 1000
ATTEMPTS = 10
TRANSIENT_STATUSES = {408, 429, 502, 503, 504}


class Producer:
    """Sends when a batch is full. Call `flush` on a timer too, and before exiting."""

    def __init__(self, url: str, sketch: str, token: str | None = None) -> None:
        self.url = f"{url.rstrip('/')}/v1/sketches/{urllib.parse.quote(sketch, safe='')}/events"
        self.headers = {"Content-Type": "application/json"}
        if token:
            self.headers["Authorization"] = f"Bearer {token}"
        self.events: list[dict[str, str | int]] = []

    def add(self, item: str, weight: int = 1) -> None:
        """Adds an event. A negative weight is a delete."""
        self.events.append({"item": item, "weight": weight})
        if len(self.events) >= BATCH_EVENTS:
            self.flush()

    def flush(self) -> None:
        """Sends the batch, or raises. It is not kept, since it may have been applied."""
        events, self.events = self.events, []
        if not events:
            return
        # Every attempt carries the same key, so the server applies the batch once.
        headers = self.headers | {"Idempotency-Key": uuid.uuid4().hex}
        request = urllib.request.Request(self.url, json.dumps(events).encode(), headers)
        for attempt in range(ATTEMPTS):
            pause = 0.05 * 2**attempt * random.uniform(0.5, 1.5)
            try:
                with urllib.request.urlopen(request, timeout=30):
                    return
            except urllib.error.HTTPError as error:
                if error.code not in TRANSIENT_STATUSES:
                    raise RuntimeError(f"refused: {error.read().decode()}") from error
                retry_after = error.headers.get("Retry-After", "")
                pause += int(retry_after) if retry_after.isdigit() else 0
                cause: Exception = error
            except (OSError, HTTPException) as error:
                cause = error
            time.sleep(pause)
        raise RuntimeError(f"gave up after {ATTEMPTS} attempts: {cause}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: producer.py URL SKETCH < ITEMS")
    producer = Producer(sys.argv[1], sys.argv[2], os.environ.get("TOPKD_TOKEN"))
    for line in sys.stdin:
        producer.add(line.removesuffix("\n"))
    producer.flush()
