"""Each way in, with the default settings, beside Redis TOPK and ClickHouse."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import chdb.session

import peers
import speed
import traffic
import wire
from traffic import Traffic
from wire import built, medians, row, table

ROOT = Path(__file__).parents[2]
ROUNDS = 5
CLIENT_EVENTS = 1_500_000
LOG_LINES = 1_000_000
LOG_COPIES = 3
CLIENT = """
import sys
from topkd import Client

client, sketches = Client(sys.argv[1]), sys.argv[2:]
for number, line in enumerate(sys.stdin):
    client.insert(sketches[number % 3], line[:-1])
    if number % 3000 == 2999:
        client.flush()
client.close()
"""


@contextmanager
def default_server(binary: Path, *, wrapper: Sequence[str] = ()) -> Iterator[peers.Server]:
    """topkd on one core, with the feed `access`."""
    with tempfile.NamedTemporaryFile("w") as config:
        config.write(traffic.FEED)
        config.flush()
        with peers.topkd_server(
            binary, "--config", config.name, durability="fsync", pinned=True, wrapper=wrapper
        ) as server:
            yield server


def replayed(binary: Path, load: Traffic, passes: int) -> float:
    """Million events or records for each second of server CPU."""
    count = len(load.requests) * passes
    with default_server(binary) as server:
        with peers.on_core(-1):
            run = wire.replay(server, load.requests, count, speed.CONNECTIONS)
        wire.check_counted(server, load.weight * passes)
    return count * load.size / run.cpu_seconds / 1e6


def run_client(server: peers.Server, urls: Sequence[str]) -> None:
    """The Python client sends the URLs to three sketches, a thousand to each in a request."""
    url = f"http://{peers.HOST}:{server.port}"
    command = [sys.executable, "-c", CLIENT, url, *traffic.SKETCHES]
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "clients/python")}
    with peers.on_core(-1):
        subprocess.run(
            command, input="\n".join(urls) + "\n", env=environment, text=True, check=True
        )


def from_client(binary: Path, urls: Sequence[str]) -> float:
    """Million events for each second of server CPU."""
    with default_server(binary) as server:
        before = wire.cpu_seconds(server)
        run_client(server, urls)
        seconds = wire.cpu_seconds(server) - before
        wire.check_counted(server, len(urls))
    return len(urls) / seconds / 1e6


def on_redis() -> float:
    """The same for Redis with `appendfsync always`, on batches of 1,000 URLs."""
    load = speed.Load(speed.adds(traffic.urls(1_000_000)), 3)
    with peers.topk_server(durable=True, pinned=True) as server:
        return load.speed(server)[0]


def against_redis(binary: Path) -> None:
    """Every contender takes its turn in each round."""
    ways = {
        "a JSON array of URLs": partial(replayed, binary, traffic.arrays(1000), 15),
        "weighted JSON": partial(replayed, binary, traffic.weighted(1000), 20),
        "the Python client, distinct URLs to three sketches": partial(
            from_client, binary, traffic.distinct_urls(CLIENT_EVENTS)
        ),
        "`/v1/events` as JSON": partial(replayed, binary, traffic.named_entries(500), 10),
        "web log records into a feed of three counts": partial(
            replayed, binary, traffic.log_records(200), 15
        ),
        "OTLP spans": partial(replayed, binary, traffic.spans(200), 20),
    }
    redis, *speeds = medians(on_redis, *ways.values(), rounds=ROUNDS)
    table("The ways in", "", "million a CPU second", "against Redis")
    row("Redis `TOPK.ADD` of 1,000 URLs", f"{redis:.3g}", "")
    for name, each in zip(ways, speeds, strict=True):
        row(name, f"{each:.3g}", f"{each / redis:.2f}x")


def against_clickhouse(binary: Path) -> None:
    """Both count the targets of a web log on every core, and must agree on the top ten."""
    with tempfile.TemporaryDirectory() as directory:
        log = Path(directory) / "access.log"
        log.write_text("".join(traffic.log_lines(LOG_LINES)) * LOG_COPIES)
        tops: list[list[str]] = []

        def topkd() -> float:
            command = [str(binary), "top", "--json", "--file", str(log), "--item-field", "target"]
            started = time.perf_counter()
            output = subprocess.run(command, capture_output=True, check=True).stdout
            seconds = time.perf_counter() - started
            tops.append([it["item"] for it in json.loads(output)["items"]])
            return seconds

        def clickhouse() -> float:
            query = (
                f"SELECT splitByChar(' ', line, 8)[7] AS target FROM file('{log}', LineAsString) "
                "GROUP BY target ORDER BY count() DESC LIMIT 10"
            )
            started = time.perf_counter()
            tops.append(session.query(query, "TSVRaw").bytes().decode().split())
            return time.perf_counter() - started

        session = chdb.session.Session()
        ours, theirs = medians(topkd, clickhouse, rounds=ROUNDS)
        session.close()
        megabytes = log.stat().st_size / 1e6
    if any(top != tops[0] for top in tops):
        raise RuntimeError(f"the lists differ: {tops}")
    table("A file", "", "`topkd top --file`", "ClickHouse", "ratio")
    name = f"seconds for a web log of {megabytes:.0f} MB"
    row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}x")


def run() -> None:
    """Prints the tables."""
    binary = built("topkd")
    against_redis(binary)
    against_clickhouse(binary)
