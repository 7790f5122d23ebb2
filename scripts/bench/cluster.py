"""A cluster's throughput beside a single node's, and its failover. All share this machine."""

import os
import signal
import statistics
import time
import urllib.error
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import peers
import streams
import wire
from peers import HOST, Server
from wire import BATCH, built, row, table

SKETCHES = 64


@contextmanager
def cluster(nodes: int, sync_always: bool = True) -> Iterator[tuple[list[Server], list[Server]]]:
    """Three NATS servers, and topkd nodes that have shared out the partitions."""
    with ExitStack() as stack:
        nats = stack.enter_context(peers.nats_cluster(sync_always))
        urls = ",".join(f"nats://{HOST}:{server.port}" for server in nats)
        start = peers.topkd_server
        topkds = [stack.enter_context(start(built("topkd"), "--nats", urls)) for _ in range(nodes)]
        for _ in range(1200):
            partitions = wire.call(topkds[0], "GET", "/v1/cluster")["partitions"]
            owners = [it["owner"] for it in partitions if it["state"] == "serving"]
            if len(owners) == 16 and max(map(owners.count, owners)) <= -(-16 // nodes):
                break
            time.sleep(0.05)
        else:
            raise RuntimeError("the cluster did not form")
        yield nats, topkds


def measure(
    name: str,
    nodes: Sequence[Server],
    nats: Sequence[Server],
    requests: Sequence[bytes],
    writers: int,
) -> None:
    """One row. Every request goes to the first node."""
    count = 10_000
    before = [sum(map(wire.cpu_seconds, group)) for group in (nodes, nats)]
    run = wire.replay(nodes[0], requests, count, writers)
    used = [
        sum(map(wire.cpu_seconds, group)) - at
        for group, at in zip((nodes, nats), before, strict=True)
    ]
    wire.check_counted(nodes[-1], count * BATCH)
    per_event = [f"{seconds / count / BATCH * 1e9:.0f}" for seconds in used]
    row(name, f"{count * BATCH / run.seconds / 1e6:.1f}", f"{run.p50_ms:.1f}", *per_event)


def throughput() -> None:
    """Batches of 1,000."""
    table(
        "Cluster throughput",
        "",
        "million events a second",
        "p50 ms",
        "topkd CPU, ns an event",
        "NATS CPU, ns an event",
    )
    items = streams.zipf(SKETCHES * 10 * BATCH).items
    hot = wire.inserts(items)
    spread = [it.replace(b"/s/", b"/s%d/" % (at % SKETCHES), 1) for at, it in enumerate(hot)]
    with peers.topkd_server(built("topkd"), durability="fsync") as single:
        measure("a single node with `fsync`, 64 sketches", [single], [], spread, 64)
    for name, nodes, sync_always, requests, writers in [
        ("one node, 64 sketches", 1, True, spread, 64),
        ("one node, one sketch", 1, True, hot, 64),
        ("three nodes, 64 sketches", 3, True, spread, 64),
        ("the same with 512 writers", 3, True, spread, 512),
        ("64 writers, without `sync_interval: always`", 3, False, spread, 64),
    ]:
        with cluster(nodes, sync_always) as (nats, topkds):
            measure(name, topkds, nats, requests, writers)


def seconds_until_all_take_writes(node: Server) -> float:
    """Writes to sketches in every partition, each until it succeeds."""
    started = time.perf_counter()
    for sketch in range(SKETCHES):
        while True:
            try:
                wire.call(node, "POST", f"/v1/sketches/s{sketch}/insert", ["a"])
                break
            except urllib.error.HTTPError as error:
                if error.code != 503 or time.perf_counter() - started > 60:
                    raise
    return time.perf_counter() - started


def failover() -> None:
    """From the signal until every partition has taken a write. Each NATS server dies once."""
    table("Failover, in seconds", "", "median of three", "worst")
    for name, of_nats, how in [
        ("a node is killed", False, signal.SIGKILL),
        ("a node stands still", False, signal.SIGSTOP),
        ("a node stops by SIGTERM", False, signal.SIGTERM),
        ("a NATS server is killed", True, signal.SIGKILL),
    ]:
        times = []
        for turn in range(3):
            with cluster(3) as (nats, topkds):
                seconds_until_all_take_writes(topkds[0])
                os.kill((nats[turn] if of_nats else topkds[1]).pid, how)
                times.append(seconds_until_all_take_writes(topkds[0]))
        row(name, f"{statistics.median(times):.1f}", f"{max(times):.1f}")


def run() -> None:
    """Prints every table."""
    throughput()
    failover()
