"""How long writes and scrapes wait beside reads, merges and snapshots of very large sketches."""

import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import peers
import streams
import wire
from peers import HOST, Server
from wire import NUMBER, built, row, table

PROBES = 500
PROBE_PAUSE_US = 5000
LOOKUPS = [f"user:{number}" for number in range(15_000)]


def waits(
    server: Server, label: str, sketch: str, work: Callable[[], object], at_once: int
) -> None:
    """One row: the longest waits while `work` runs over and over."""
    scrape = f"GET /metrics HTTP/1.1\r\nHost: {HOST}\r\n\r\n".encode()
    with (
        wire.replaying(server, wire.inserts(["a"], sketch), PROBES, 1, PROBE_PAUSE_US) as own,
        wire.replaying(server, wire.inserts(["a"], "other"), PROBES, 1, PROBE_PAUSE_US) as other,
        wire.replaying(server, [scrape], PROBES // 20, 1, 20 * PROBE_PAUSE_US) as scrapes,
        ThreadPoolExecutor(at_once) as pool,
    ):
        until = time.monotonic() + PROBES * PROBE_PAUSE_US / 1e6

        def repeat(_: int) -> float:
            times = [seconds_of(work)]
            while time.monotonic() < until:
                times.append(seconds_of(work))
            return statistics.median(times)

        took = max(pool.map(repeat, range(at_once)))
        row(label, f"{took * 1e3:.0f}", *(f"{it().max_ms:.0f}" for it in (own, other, scrapes)))


def seconds_of(work: Callable[[], object]) -> float:
    """By the wall clock."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def get(server: Server, route: str) -> Callable[[], object]:
    """A read whose reply is received and not parsed."""
    return lambda: wire.fetch(server, "GET", f"/v1/sketches/{route}")


def snapshot(server: Server) -> None:
    """Fills the log with batches that change little, until a snapshot has been written."""

    def written() -> list[bytes]:
        page: bytes = wire.call(server, "GET", "/metrics")
        return [line for line in page.splitlines() if line.startswith(b"topkd_snapshots_total")]

    before, filler = written(), wire.inserts(["x" * 4000] * 100, "filler")
    while written() == before:
        wire.replay(server, filler, 50, 1, 1000)


def fill_window(server: Server, name: str, panes: int, items: Sequence[str]) -> None:
    """Full panes of a minute, up to the present."""
    spec = {"window": {"span": f"{panes}m", "step": "1m"}}
    wire.call(server, "PUT", f"/v1/sketches/{name}", spec)
    now, bodies = int(time.time()), []
    for pane in range(panes):
        start = pane * 3000 % (len(items) - 3000)
        line = f",{now - 60 * pane}\n"
        rows = "item,time\n" + line.join(items[start : start + 3000]) + line
        bodies.append(wire.http("POST", f"{name}/insert", rows.encode(), "text/csv"))
    wire.replay(server, bodies, panes, 1)


def large_table(server: Server) -> None:
    """Capacity 1,000,000."""
    wire.call(server, "PUT", "/v1/sketches/s", {"capacity": 1_000_000})
    wire.replay(server, wire.inserts([f"{NUMBER}:{n}" for n in range(1000)]), 1500, 4)
    sources = [f"part.{number:08x}" for number in range(100)]
    parts = wire.inserts([f"p{NUMBER}:{n}" for n in range(1000)], f"part.{NUMBER}")
    wire.replay(server, parts, len(sources), 1)

    def merge() -> object:
        return wire.call(server, "POST", "/v1/sketches/s/merge", {"sources": sources})

    waits(server, "capacity 1,000,000: top 10", "s", get(server, "s/topk"), 2)
    waits(server, "all its rows", "s", get(server, "s/topk?k=1000000"), 2)
    waits(server, "an export", "s", get(server, "s/export"), 2)
    waits(server, "a merge of 100 sources", "s", merge, 1)
    waits(server, "a snapshot", "s", lambda: snapshot(server), 1)


def long_window(server: Server, items: Sequence[str]) -> None:
    """4,096 full panes."""
    fill_window(server, "w", 4096, items)

    def query() -> object:
        return wire.fetch(server, "POST", "/v1/sketches/w/query", LOOKUPS)

    waits(server, "4,096 panes: top 10", "w", get(server, "w/topk"), 2)
    waits(server, "trending", "w", get(server, "w/trending"), 2)
    waits(server, "twelve queries of 15,000 items", "w", query, 12)
    waits(server, "a snapshot", "w", lambda: snapshot(server), 1)


def many_windows(server: Server, items: Sequence[str]) -> None:
    """10,000 windows of one pane."""
    spec = wire.compact({"window": {"span": "1h"}})
    wire.replay(server, [wire.http("PUT", f"t.{NUMBER}", spec)], 10_000, 16)
    wire.replay(server, wire.inserts(items[:200_000], f"t.{NUMBER}", 200), 10_000, 16)

    def total() -> object:
        return wire.call(server, "GET", "/v1/topk?prefix=t.")

    waits(server, "10,000 windows: top 10 of their sum", "t.00000000", total, 2)


def run() -> None:
    """Prints every table."""
    items = streams.zipf(2_000_000).items
    table("Under pressure, in ms", "", "it takes", "its writes", "other writes", "`/metrics`")
    with peers.topkd_server(built("topkd"), "--max-memory", "3GiB", durability="fsync") as server:
        large_table(server)
        wire.call(server, "DELETE", "/v1/sketches/s")
        long_window(server, items)
        wire.call(server, "DELETE", "/v1/sketches/w")
        many_windows(server, items)
        fill_window(server, "day", 1440, items)
        times = [seconds_of(get(server, "day/topk")) * 1e3 for _ in range(21)]
    table("A top 10 over a day of one-minute panes", "", "ms")
    row("the first", f"{times[0]:.0f}")
    row("repeated", f"{statistics.median(times[1:]):.1f}")
