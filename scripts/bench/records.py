"""Access-log records of about 320 bytes, read by one field and by a feed of three counts."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial

import peers
import streams
import wire
from wire import BATCH, built, medians, row, table

RECORDS = 200_000
PASSES = 10
FEED = """
[[feeds]]
name = "access"
counts = [
    { sketch = "paths", item = "{path}" },
    { sketch = "clients", item = "{client}" },
    { sketch = "agents", item = "{agent}" },
]
"""


def record(number: int, path: str) -> bytes:
    """One line of JSON."""
    fields = {
        "time": "2026-01-05T10:00:00.123Z",
        "client": f"192.0.2.{number * number % 251}",
        "method": "GET",
        "path": path,
        "status": 200,
        "bytes": number % 9973,
        "duration_ms": number % 97 / 4,
        "referer": "https://shop.example/deals",
        "agent": f"Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/{100 + number % 30}.0",
        "request_id": f"{number:032x}",
    }
    return wire.compact(fields) + b"\n"


def speed(requests: Sequence[bytes], config: str, counts: int) -> float:
    """Million records for each second of server CPU."""
    with peers.topkd_server(built("topkd"), "--config", config, pinned=True) as server:
        with peers.on_core(-1):
            result = wire.replay(server, requests, len(requests) * PASSES, 8)
        wire.check_counted(server, counts * RECORDS * PASSES)
    return RECORDS * PASSES / result.cpu_seconds / 1e6


def run() -> None:
    """Prints the tables."""
    lines = [record(*it) for it in enumerate(streams.as_urls(streams.zipf(RECORDS).items))]
    bodies = [b"".join(lines[at : at + BATCH]) for at in range(0, RECORDS, BATCH)]
    route = "s/insert?item_field=path"
    by_field = [wire.http("POST", route, body, "application/x-ndjson") for body in bodies]
    by_feed = [it.replace(f"sketches/{route}".encode(), b"feeds/access", 1) for it in by_field]
    with tempfile.NamedTemporaryFile("w") as config:
        config.write(FEED)
        config.flush()
        loads = partial(speed, by_field, config.name, 1), partial(speed, by_feed, config.name, 3)
        speeds = medians(*loads, rounds=5)
    table("Log records", "", "million records a second", "MB/s")
    for name, each in zip(["`item_field`", "a feed of three counts"], speeds, strict=True):
        row(name, f"{each:.2f}", f"{each * sum(map(len, lines)) / RECORDS:.0f}")
    table("Log records, in process", "", "million records a second", "MB/s")
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(lines)
        file.flush()
        sys.stdout.flush()
        subprocess.run([built("records"), file.name], check=True)
