"""How much of the true top 100 each summary finds in the same memory, and how well it counts them.

topkd runs as a server with `{"target_bytes": N}`. Each peer gets as many bytes as topkd's sketch
really took, and the best of its settings for each stream and measure. A peer has no deletes, so
it gets two summaries, subtracted.
"""

import itertools
import json
import socket
import statistics
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import chdb
import datasketches
import redis

import peers
import streams
import wire
from streams import Stream

TOP = 100
TARGETS = (10_000, 25_000, 100_000)
INSERTS = 1_000_000

Estimates = Mapping[str, int]


@dataclass(frozen=True)
class Score:
    """The share of the true top found, and the mean relative error of their counts."""

    found: float
    error: float


class Truth:
    """A stream's exact answer."""

    def __init__(self, stream: Stream) -> None:
        self.counts = stream.counts()
        self.top = [item for item, count in self.counts.most_common(TOP) if count > 0]
        self.item_bytes = round(statistics.mean(len(item.encode()) for item in self.top))

    def score(self, listed: Estimates, asked: Estimates) -> Score:
        """Scores a summary's list, and what it said when asked for each true top item."""
        least = self.counts[self.top[-1]]
        top = sorted(listed, key=lambda item: (-listed[item], item))[: len(self.top)]
        errors = (abs(asked.get(item, 0) / self.counts[item] - 1) for item in self.top)
        found = sum(self.counts[item] >= least for item in top)
        return Score(found / len(self.top), statistics.mean(errors))


def best(scores: Sequence[Score]) -> Score:
    """The best of each measure, even from different settings."""
    return Score(max(score.found for score in scores), min(score.error for score in scores))


def subtracted(sides: Sequence[Estimates]) -> Estimates:
    """The first summary's items, less the second's counts if there is one."""
    deletes = sides[1] if len(sides) > 1 else {}
    return {item: max(count - deletes.get(item, 0), 0) for item, count in sides[0].items()}


class Topkd:
    """The default algorithm, over HTTP."""

    def __init__(self, server: peers.Server, stream: Stream, truth: Truth) -> None:
        self.server = server
        self.truth = truth
        self.total = sum(stream.weights)
        events = [
            {"item": i, "weight": w} for i, w in zip(stream.items, stream.weights, strict=True)
        ]
        self.bodies = [events[at : at + 10_000] for at in range(0, len(events), 10_000)]

    def call(self, method: str, route: str = "", body: object = None) -> Any:
        """The JSON of one request's reply."""
        return wire.call(self.server, method, f"/v1/sketches/accuracy{route}", body)

    def run(self, spec: Mapping[str, int]) -> tuple[Score, int]:
        """Its score, and the most memory that it held."""
        self.call("PUT", body=spec)
        peak = 0
        for body in self.bodies:
            self.call("POST", "/events", body)
            peak = max(peak, self.call("GET")["memory_bytes"])
        top = self.call("GET", f"/topk?k={TOP}")
        asked = self.call("POST", "/query", self.truth.top)
        self.call("DELETE")
        if top["total"] != self.total:
            raise RuntimeError(f"topkd counted {top['total']} of {self.total}")
        counts = [{row["item"]: row["count"] for row in it["items"]} for it in (top, asked)]
        return self.truth.score(*counts), peak


class Redis:
    """Redis TOPK, charged 8 bytes a bucket and 24 a listed item beside its text."""

    def __init__(self, port: int, sides: Sequence[Stream], truth: Truth) -> None:
        self.port, self.truth = port, truth
        self.client: Any = redis.Redis(peers.HOST, port, decode_responses=True, protocol=2)
        self.client.config_resetstat()  # An older Redis refuses part of the client's greeting.
        self.commands = [b"".join(self._commands(side)) for side in sides]

    @staticmethod
    def _commands(side: Stream) -> Iterator[bytes]:
        for at in range(0, len(side.items), 1000):
            events = zip(side.items[at : at + 1000], side.weights[at : at + 1000], strict=True)
            yield peers.resp("TOPK.INCRBY", "side", *(w for i, n in events for w in (i, str(n))))

    def _side(self, commands: bytes, *setting: float) -> Estimates:
        self.client.delete("side")
        self.client.execute_command("TOPK.RESERVE", "side", *setting)
        with socket.create_connection((peers.HOST, self.port)) as quiet:
            quiet.sendall(peers.resp("CLIENT", "REPLY", "OFF") + commands)
            quiet.sendall(peers.resp("CLIENT", "REPLY", "ON"))
            quiet.recv(16)
        if self.client.info("errorstats"):
            raise RuntimeError(f"Redis refused commands: {self.client.info('errorstats')}")
        listed = self.client.execute_command("TOPK.LIST", "side", "WITHCOUNT")
        return dict(zip(listed[::2], listed[1::2], strict=True))

    def _counts(self, listed: Estimates, items: Sequence[str]) -> Estimates:
        counts = self.client.execute_command("TOPK.COUNT", "side", *items)
        return {i: max(count, listed.get(i, 0)) for i, count in zip(items, counts, strict=True)}

    def _setting(self, memory: int, k: int, depth: int, decay: float) -> Score | None:
        # The deletes need no list, as their buckets answer for any item.
        width = (memory - k * (24 + self.truth.item_bytes)) // (8 * depth * len(self.commands))
        if width < 1:
            return None
        listed = self._side(self.commands[0], k, width, depth, decay)
        items = [*listed, *self.truth.top]
        sides = [self._counts(listed, items)]
        for commands in self.commands[1:]:
            sides.append(self._counts(self._side(commands, 1, width, depth, decay), items))
        asked = subtracted(sides)
        return self.truth.score({item: asked[item] for item in listed}, asked)

    def run(self, memory: int) -> Score:
        """The best over list lengths, depths and decays."""
        lengths = [TOP] if len(self.commands) == 1 else [TOP, max(memory // 110, 120)]
        settings = itertools.product(lengths, (2, 4), (0.9, 0.99))
        return best([score for each in settings if (score := self._setting(memory, *each))])


def data_sketches(sides: Sequence[Stream], truth: Truth, memory: int) -> Score:
    """Frequent items, charged 10 bytes a slot beside its text. Slots are a power of two."""
    slots = memory // len(sides) // (10 + truth.item_bytes)
    columns = []
    for side in sides:
        sketch = datasketches.frequent_strings_sketch(slots.bit_length() - 1)
        for item, weight in zip(side.items, side.weights, strict=True):
            sketch.update(item, weight)
        rows = sketch.get_frequent_items(
            datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES, 1
        )
        columns.append([{row[0]: row[column] for row in rows} for column in (1, 2)])
    by_estimate_and_lower = (subtracted(each) for each in zip(*columns, strict=True))
    return best([truth.score(counts, counts) for counts in by_estimate_and_lower])


def clickhouse(files: Sequence[Path], truth: Truth, memory: int) -> Score:
    """`approx_top_sum`, charged 72 bytes a counter, with its filter cells, beside its text."""
    counters = memory // len(files) // (72 + truth.item_bytes)
    columns = []
    for file in files:
        query = (
            f"SELECT approx_top_sum({counters}, {counters})(item, weight) AS top "
            f"FROM file('{file}', JSONCompactEachRow, 'item String, weight UInt64') SETTINGS "
            "max_threads = 1, input_format_parallel_parsing = 0, "
            "output_format_json_quote_64bit_integers = 0"
        )
        result = chdb.query(query, "JSONEachRow")
        rows = json.loads(result.bytes())["top"]
        columns.append(
            [{r["item"]: r["count"] - less * r["error"] for r in rows} for less in (0, 1)]
        )
    by_estimate_and_lower = (subtracted(each) for each in zip(*columns, strict=True))
    return best([truth.score(counts, counts) for counts in by_estimate_and_lower])


def peer_scores(
    stream: Stream, truth: Truth, redis_port: int, directory: Path
) -> Callable[[int], list[Score]]:
    """A function from bytes to the scores of Redis, DataSketches and ClickHouse."""
    sides = [side for side in (stream.side(1), stream.side(-1)) if side.items]
    files = [directory / f"side{number}.jsonl" for number in range(len(sides))]
    for file, side in zip(files, sides, strict=True):
        rows = zip(side.items, side.weights, strict=True)
        file.write_text("".join(f"[{json.dumps(item)},{weight}]\n" for item, weight in rows))
    topk = Redis(redis_port, sides, truth)
    return lambda memory: [
        topk.run(memory),
        data_sketches(sides, truth, memory),
        clickhouse(files, truth, memory),
    ]


def generated(seed: int) -> Iterator[Stream]:
    """Skews from 0.7 to 1.3, alphas from 1 to 20, and drifting popularity."""
    for skew in (0.7, 1.0, 1.3):
        yield streams.zipf(INSERTS, skew, seed=seed)
    yield streams.zipf(INSERTS, 1.0, drift=True, seed=seed)
    yield streams.zipf(INSERTS, 0.7, alpha=2, seed=seed)
    yield streams.zipf(INSERTS, 1.0, alpha=2, seed=seed)
    yield streams.zipf(INSERTS, 1.0, alpha=20, seed=seed)
    yield streams.zipf(INSERTS, 1.3, alpha=5, seed=seed)
    yield streams.zipf(INSERTS, 1.0, alpha=4, deletes="uneven", seed=seed)
    yield streams.zipf(INSERTS, 1.0, alpha=2, drift=True, seed=seed)
    yield streams.zipf(INSERTS, 1.0, alpha=10, deletes="oldest", drift=True, seed=seed)


def cells(stream: Stream, memory: int, ours: Score, theirs: Sequence[Score]) -> list[str]:
    """A line of the table."""
    scores = [f"{score.found:.2f} / {score.error:.2%}" for score in (ours, *theirs)]
    return [stream.name, f"{memory:,}", *scores]


def run(files: Sequence[Path], seed: int) -> None:
    """Prints a table for each target size."""
    tables: dict[int, list[list[str]]] = {target: [] for target in TARGETS}
    with (
        peers.topkd_server(wire.built("topkd")) as topkd_server,
        peers.redis_server() as redis_server,
        tempfile.TemporaryDirectory() as directory,
    ):
        for stream in itertools.chain(generated(seed), map(streams.read, files)):
            truth = Truth(stream)
            topkd = Topkd(topkd_server, stream, truth)
            rivals = peer_scores(stream, truth, redis_server.port, Path(directory))
            for target, table in tables.items():
                ours, memory = topkd.run({"target_bytes": target, "item_bytes": truth.item_bytes})
                table.append(cells(stream, memory, ours, rivals(memory)))
    for target, table in tables.items():
        names = ("topkd", "Redis TOPK", "DataSketches", "ClickHouse")
        wire.table(f"Accuracy in {target // 1000} KB", "stream", "real bytes", *names)
        for line in table:
            wire.row(*line)
