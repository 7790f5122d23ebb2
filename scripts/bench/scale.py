"""What durability, restarts, long runs, windows and many sketches cost."""

import statistics
import tempfile
import time
from collections.abc import Sequence
from functools import partial

import peers
import streams
import wire
from speed import adds
from wire import BATCH, NUMBER, built, medians, row, table


def durability(items: Sequence[str]) -> None:
    """By the wall clock, with the server free to use every core."""
    modes = ("memory", "interval", "fsync")
    table(
        "Durability, million events a second",
        "writers",
        *(f"`{mode}`" for mode in modes),
        "Redis, `appendfsync always`",
    )
    arrays, commands = wire.inserts(items), adds(items)

    def speed(mode: str, writers: int) -> float:
        count = 4000 if writers == 1 else 30_000
        with peers.topkd_server(built("topkd"), durability=mode) as server:
            run = wire.replay(server, arrays, count, writers)
            wire.check_counted(server, count * BATCH)
        return count * BATCH / run.seconds / 1e6

    def redis_speed(writers: int) -> float:
        with peers.topk_server(durable=True, pinned=False) as server:
            run = wire.replay(server, commands, 4000, writers)
        return run.elements / run.seconds / 1e6

    for writers in (1, 8, 64):
        ours = [partial(speed, mode, writers) for mode in modes]
        speeds = medians(*ours, partial(redis_speed, writers), rounds=5)
        row(writers, *(f"{it:.1f}" for it in speeds))


def restart() -> None:
    """10,000 sketches that have each evicted, after SIGKILL."""
    full = wire.inserts([f"user:{n}" for n in range(3000)], f"s{NUMBER}", 3000)
    with tempfile.TemporaryDirectory() as directory:
        options = (built("topkd"), "--data-dir", directory)
        with peers.topkd_server(*options, durability="fsync") as server:
            wire.replay(server, full, 10_000, 8)
        started = time.perf_counter()
        with peers.topkd_server(*options, durability="fsync") as server:
            wire.call(server, "GET", "/readyz")
            seconds = time.perf_counter() - started
            wire.check_counted(server, 3000 * 10_000)
    row("restart of 10,000 full default sketches after SIGKILL", f"{seconds:.1f} s")


def long_run() -> None:
    """Ever-new items, logged, in five stretches of 100 million."""
    with peers.topkd_server(built("topkd"), durability="interval") as server:
        sizes = []
        for stretch in range(5):
            fresh = wire.inserts([f"user:{stretch}:{NUMBER}:{n:03}" for n in range(BATCH)])
            wire.replay(server, fresh, 100_000, 8)
            sizes.append(f"{wire.resident_bytes(server) / 1e6:.1f}")
        wire.check_counted(server, 500_000_000)
    row(
        "resident memory after each 100 million new items, to 500 million", ", ".join(sizes) + " MB"
    )


def window(items: Sequence[str]) -> None:
    """A reader of 60 full panes, beside eight writers."""
    with peers.topkd_server(built("topkd")) as server:
        wire.call(server, "PUT", "/v1/sketches/s", {"window": {"span": "1h", "step": "1m"}})
        for pane in range(60):
            at = int(time.time()) - 60 * pane
            events = [{"item": item, "time": at} for item in items[pane * 30_000 :][:30_000]]
            wire.call(server, "POST", "/v1/sketches/s/events", events)
        with wire.replaying(server, wire.inserts(items), 100_000, 8) as wait:
            reads = wire.replay(server, [wire.http("GET", "s/topk?k=10")], 300, 1, 5000)
            wait()
        wire.check_counted(server, 100_000 * BATCH + 60 * 30_000)
    row(
        "top 10 over 60 full panes under writes, p50 and p99",
        f"{reads.p50_ms:.1f}, {reads.p99_ms:.1f} ms",
    )


def many_sketches(items: Sequence[str]) -> None:
    """The same writes and scrapes beside 1,000 small sketches, and beside 100,000."""
    arrays, ten = wire.inserts(items), [f"user:{n}" for n in range(123_450, 123_460)]
    for count in (1000, 100_000):
        with peers.topkd_server(built("topkd")) as server:
            empty = wire.resident_bytes(server)
            wire.replay(server, wire.inserts(ten, f"tenant.{NUMBER}"), count, 8)
            each = (wire.resident_bytes(server) - empty) / count
            writes = statistics.median(
                wire.replay(server, arrays, 30_000, 8).seconds for _ in range(3)
            )
            scrapes = wire.replay(
                server, [f"GET /metrics HTTP/1.1\r\nHost: {peers.HOST}\r\n\r\n".encode()], 50, 1
            )
            wire.check_counted(server, 10 * count + 90_000 * BATCH)
        row(
            f"beside {count:,} sketches of ten items: writes; `/metrics`",
            f"{30 / writes:.0f} million events a second; {scrapes.p50_ms:.1f} ms",
        )
    row("resident memory of each of those 100,000", f"{each:,.0f} bytes")


def run() -> None:
    """Prints every table."""
    items = streams.zipf(2_000_000).items
    durability(items)
    table("Scale", "", "measured")
    restart()
    long_run()
    window(items)
    many_sketches(items)
