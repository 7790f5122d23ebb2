"""topkd beside Redis TOPK over loopback, and beside ClickHouse and DataSketches in process."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import chdb.session
import numpy as np

import peers
import streams
import traffic
import wire
from wire import BATCH, built, medians, row, table

EVENTS = 2_000_000
ROUNDS = 5
CONNECTIONS = 8


@dataclass(frozen=True)
class Load:
    """Requests of `events` events each, which are all sent `passes` times."""

    requests: Sequence[bytes]
    passes: int
    events: int = BATCH
    connections: int = CONNECTIONS
    weight: int | None = None
    """Of one pass, where it is not the number of events."""
    spec: dict[str, object] = field(default_factory=dict)
    pinned: bool = True
    """Whether the server is held to one core."""

    def speed(self, server: peers.Server) -> tuple[float, wire.Run]:
        """Million events for each second of the server's CPU."""
        count = len(self.requests) * self.passes
        with peers.on_core(-1) if self.pinned else nullcontext():
            run = wire.replay(server, self.requests, count, self.connections)
        return count * self.events / run.cpu_seconds / 1e6, run

    def total_events(self) -> int:
        """Over all passes."""
        return len(self.requests) * self.passes * self.events


def on_topkd(load: Load) -> float:
    """The speed of a fresh topkd, which must count every event."""
    with peers.topkd_server(built("topkd"), pinned=load.pinned) as it:
        wire.call(it, "PUT", "/v1/sketches/s", load.spec)
        speed, _ = load.speed(it)
        wire.check_counted(it, load.weight * load.passes if load.weight else load.total_events())
        return speed


def on_redis(load: Load) -> float:
    """The speed of a fresh Redis, which must answer for every event."""
    with peers.topk_server(durable=False, pinned=load.pinned) as server:
        speed, run = load.speed(server)
        if run.elements != load.total_events():
            raise RuntimeError(f"Redis counted {run.elements} of {load.total_events()}")
        return speed


def on_sink(load: Load) -> float:
    """The speed of a server that only reads the body."""
    port = peers.free_port()
    command = [str(built("wire")), "sink", f"{peers.HOST}:{port}"]
    with peers.serving(command, port, pinned=True) as server:
        return load.speed(server)[0]


def batches(items: Sequence[str], size: int = BATCH) -> list[Sequence[str]]:
    """The items in runs of `size`."""
    return [items[at : at + size] for at in range(0, len(items), size)]


def adds(items: Sequence[str], size: int = BATCH) -> list[bytes]:
    """The items as `TOPK.ADD` commands."""
    return [peers.resp("TOPK.ADD", "s", *batch) for batch in batches(items, size)]


def protobuf(items: Sequence[str]) -> bytes:
    """A `topkd.v1.Batch` of items shorter than 128 bytes."""

    def tagged(tag: int, payload: bytes) -> bytes:
        size = len(payload)
        return bytes([tag, size & 127 | 128, size >> 7 & 127 | 128, size >> 14]) + payload

    return tagged(0x0A, "".join(items).encode()) + tagged(0x12, bytes(map(len, items)))


def weighted_loads() -> tuple[Load, Load]:
    """Weights from 1 to 9, and a third of the events deletes, which Redis gets as inserts."""
    ours = traffic.weighted(EVENTS // 2 // BATCH)
    runs = traffic.weighted_events(len(ours.requests))
    words = [[word for item, weight in run for word in (item, str(abs(weight)))] for run in runs]
    return (
        Load(ours.requests, 25, weight=ours.weight),
        Load([peers.resp("TOPK.INCRBY", "s", *each) for each in words], 4),
    )


def against_redis(items: Sequence[str]) -> None:
    """Each format, and small requests."""
    table("Against Redis TOPK", "", "topkd", "Redis", "ratio", "share of the ceiling")

    def compare(name: str, ours: Load, theirs: Load) -> None:
        sink = [partial(on_sink, ours)] if ours.pinned else []
        topkd, rival, *ceiling = medians(
            partial(on_topkd, ours), partial(on_redis, theirs), *sink, rounds=ROUNDS
        )
        share = f"{topkd / ceiling[0]:.0%}" if ceiling else ""
        row(name, f"{topkd:.3g}", f"{rival:.3g}", f"{topkd / rival:.2f}x", share)

    def encoded(encode: Callable[[Sequence[str]], bytes], media_type: str) -> Load:
        return Load(
            [wire.http("POST", "s/insert", encode(it), media_type) for it in batches(items)], 25
        )

    arrays, commands = wire.inserts(items), adds(items)
    urls = streams.as_urls(items)
    for name, texts in [("URLs", urls), ("UUIDs", streams.as_uuids(items))]:
        compare(f"JSON array of {name}", Load(wire.inserts(texts), 15), Load(adds(texts), 2))
    compare("JSON array of short items", Load(arrays, 25), Load(commands, 3))
    compare("protobuf", encoded(protobuf, "application/x-protobuf"), Load(commands, 3))
    lines = encoded(lambda batch: "\n".join(batch).encode(), "text/plain")
    compare("plain lines", lines, Load(commands, 3))
    compare("JSON objects with weights and deletes", *weighted_loads())
    waiting = [Load(*it, connections=1, pinned=False) for it in [(arrays, 10), (commands, 2)]]
    compare("one connection that waits, both cores", waiting[0], waiting[1])
    tens = [
        Load(it, 2, events=10, connections=50)
        for it in (wire.inserts(urls[:500_000], size=10), adds(urls[:500_000], 10))
    ]
    compare("10 URLs a request, 50 connections", tens[0], tens[1])
    few = items[:100_000]
    single = [
        Load(each, 1, events=1, connections=50)
        for each in (wire.inserts(few, size=1), adds(few, 1))
    ]
    compare("one event a request, 50 connections", single[0], single[1])


def other_streams(items: Sequence[str]) -> None:
    """JSON arrays of other items, into other sketches."""
    table("Other streams and sketches", "", "topkd", "Redis")
    rng = np.random.default_rng(2)
    for name, other, passes in [
        ("uniform over a million items", [f"user:{n}" for n in rng.integers(0, 10**6, EVENTS)], 10),
        ("all distinct", [f"{wire.NUMBER}{n % BATCH:03}" for n in range(EVENTS)], 10),
        ("200-byte items", [item.rjust(200, "/") for item in items[:500_000]], 10),
    ]:
        ours, theirs = Load(wire.inserts(other), passes), Load(adds(other), 2)
        row(
            name,
            *(
                f"{it:.3g}"
                for it in medians(partial(on_topkd, ours), partial(on_redis, theirs), rounds=3)
            ),
        )
    arrays = wire.inserts(items)
    spread = [wire.inserts(batch, f"s{at % 64}")[0] for at, batch in enumerate(batches(items))]
    window = {"span": "1h", "step": "1m"}
    loads = {
        "a window of an hour": Load(arrays, 15, spec={"window": window}),
        **{
            f"capacity {n:,}": Load(arrays, 10, spec={"capacity": n})
            for n in (100, 10**4, 10**5, 10**6)
        },
        "64 writers on one sketch": Load(arrays, 15, connections=64),
        "64 writers on 64 sketches": Load(spread, 15, connections=64),
    }
    speeds = medians(*(partial(on_topkd, load) for load in loads.values()), rounds=3)
    for name, speed in zip(loads, speeds, strict=True):
        row(name, f"{speed:.3g}", "")


def latency(items: Sequence[str]) -> None:
    """Eight writers at full speed, and one reader with a pause of a millisecond."""
    table(
        "Latency under load, in milliseconds",
        "",
        "write p50",
        "write p99",
        "top-100 p50",
        "top-100 p99",
    )
    arrays = wire.inserts(items)
    for durability, count in [("memory", 150_000), ("fsync", 60_000)]:
        with peers.topkd_server(built("topkd"), durability=durability) as server:
            wire.replay(server, arrays, len(arrays), 1)
            with wire.replaying(server, arrays, count, CONNECTIONS) as wait:
                reads = wire.replay(server, [wire.http("GET", "s/topk?k=100")], 800, 1, 1000)
                writes = wait()
            wire.check_counted(server, (count + len(arrays)) * BATCH)
        row(
            f"`{durability}`",
            *(f"{ms:.2f}" for run in (writes, reads) for ms in (run.p50_ms, run.p99_ms)),
        )


def in_process(items: Sequence[str]) -> None:
    """The library's own benchmarks, and ClickHouse on the same items."""
    print("\n### In process\n", flush=True)
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory) / "items"
        file.write_text("\n".join(items))
        subprocess.run([built("sketch"), "--bench", file], check=True)
        session = chdb.session.Session()
        session.query(
            f"CREATE TABLE t ENGINE = Memory AS SELECT line FROM file('{file}', LineAsString)"
        )
        best = float("inf")
        for _ in range(7):
            started = time.perf_counter()
            query = "SELECT count(), approx_top_k(100, 1024)(line) FROM t SETTINGS max_threads = 1"
            counted = int(session.query(query, "TSV").bytes().split()[0])
            best = min(best, time.perf_counter() - started)
        session.close()
    if counted != len(items):
        raise RuntimeError(f"ClickHouse counted {counted} of {len(items)}")
    table("ClickHouse in process", "ingest", "million events a second")
    row("`approx_top_k(100, 1024)`, one thread", f"{len(items) / best / 1e6:.1f}")
    print("\n### Windows with tiers\n", flush=True)
    subprocess.run([built("windows"), "--bench"], check=True)


def run() -> None:
    """Prints every table."""
    items = streams.zipf(EVENTS).items
    for part in (against_redis, other_streams, latency, in_process):
        part(items)
