"""The requests that each way in gets: what clients, log shippers and SDKs really send."""

import struct
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

import streams
import wire
from wire import BATCH

SPANS = 512
"""The size of an export, by default, in OpenTelemetry's SDKs."""
SKETCHES = ("paths", "customers", "queries")
FEED = """
[[feeds]]
name = "access"
counts = [
    { sketch = "routes", item = "{method} {path|route}" },
    { sketch = "clients", item = "{ip}" },
    { sketch = "agents", item = "{agent}" },
]
"""


@dataclass(frozen=True)
class Traffic:
    """Requests of `size` events or records each, which add `weight` to the sketches in all."""

    requests: Sequence[bytes]
    size: int
    weight: int


@cache
def urls(count: int) -> list[str]:
    """URLs by Zipf's law."""
    return streams.as_urls(streams.zipf(count).items)


def distinct_urls(count: int) -> list[str]:
    """URLs that all differ, so that a client cannot add any of them up."""
    return streams.as_urls([f"user:{number}" for number in range(count)])


def arrays(requests: int) -> Traffic:
    """JSON arrays of URLs."""
    return Traffic(wire.inserts(urls(requests * BATCH)), BATCH, requests * BATCH)


def named_entries(requests: int) -> Traffic:
    """`/v1/events` as the clients of release 1.1 send it."""
    now = time.time()
    entries = [
        {"sketch": SKETCHES[at % 3], "item": url, "time": round(now + at * 1e-5, 3), "weight": 1}
        for at, url in enumerate(urls(requests * BATCH))
    ]
    bodies = [wire.compact(entries[at : at + BATCH]) for at in range(0, len(entries), BATCH)]
    route = "/v1/events?on_invalid=skip"
    return Traffic([wire.post(route, body) for body in bodies], BATCH, len(entries))


def weighted_events(requests: int) -> list[list[tuple[str, int]]]:
    """For each request, short items with weights from 1 to 9, of which a third are deletes."""
    count = requests * BATCH
    stream = streams.zipf(count, alpha=2)
    sizes = np.random.default_rng(1).integers(1, 10, count).tolist()
    signed = zip(stream.items, stream.weights, sizes, strict=False)
    events = [(item, sign * size) for item, sign, size in signed]
    return [events[at : at + BATCH] for at in range(0, count, BATCH)]


def weighted(requests: int) -> Traffic:
    """Those events as JSON objects."""
    runs = weighted_events(requests)
    bodies = [wire.compact([{"item": item, "weight": n} for item, n in run]) for run in runs]
    weight = sum(abs(n) for run in runs for _, n in run)
    return Traffic([wire.http("POST", "s/events", body) for body in bodies], BATCH, weight)


def log_lines(count: int) -> Iterator[str]:
    """A web log in the combined format, of about 230 bytes a line and 50 lines a second."""
    rng = np.random.default_rng(3)
    clients = streams.zipf_ranks(rng, count, 1.0, 50_000).tolist()
    sizes = rng.integers(200, 90_000, count).tolist()
    for at, (url, client, size) in enumerate(zip(urls(count), clients, sizes, strict=True)):
        stamp = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(1_767_607_200 + at // 50))
        address = f"198.{18 + client % 2}.{client // 2 % 256}.{client // 512}"
        agent = (
            f"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
            f"Chrome/{100 + client % 40}.0.0.0 Safari/537.36"
        )
        referrer = "https://shop.example/deals" if size % 3 else "-"
        request = f"{'POST' if size % 10 == 0 else 'GET'} {url} HTTP/1.1"
        status = 404 if size % 50 == 0 else 200
        yield f'{address} - - [{stamp} +0000] "{request}" {status} {size} "{referrer}" "{agent}"\n'


def log_records(requests: int) -> Traffic:
    """That log, for the feed `access`."""
    lines = list(log_lines(requests * BATCH))
    bodies = ["".join(lines[at : at + BATCH]).encode() for at in range(0, len(lines), BATCH)]
    posts = [wire.post("/v1/feeds/access", body, "text/plain") for body in bodies]
    return Traffic(posts, BATCH, 3 * len(lines))


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number: int, payload: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(payload)) + payload


def _attribute(number: int, key: str, value: str | int) -> bytes:
    encoded = b"\x18" + _varint(value) if isinstance(value, int) else _field(1, value.encode())
    return _field(number, _field(1, key.encode()) + _field(2, encoded))


def _span(number: int, url: str, end_ns: int, duration_ns: int) -> bytes:
    route = f"/api/v2/collection{number * number % 41}/{{id}}"
    attributes: dict[str, str | int] = {
        "http.request.method": "GET",
        "http.route": route,
        "url.path": url.partition("?")[0],
        "url.scheme": "https",
        "server.address": "shop.example",
        "client.address": f"198.18.{number % 256}.{number // 256 % 256}",
        "http.response.status_code": 500 if number % 50 == 0 else 200,
    }
    # The replay numbers each request's first trace, so that no export is a retry of another.
    trace = wire.NUMBER.encode() if number % SPANS == 0 else b"12345678"
    parts = [
        _field(1, trace + number.to_bytes(8)),
        _field(2, number.to_bytes(8)),
        _field(5, f"GET {route}".encode()),
        b"\x30\x02",  # The kind is SERVER.
        struct.pack("<BQBQ", 0x39, end_ns - duration_ns, 0x41, end_ns),
        *(_attribute(9, key, value) for key, value in attributes.items()),
        _field(15, b"\x18\x02" if number % 50 == 0 else b""),
    ]
    return _field(2, b"".join(parts))


def spans(requests: int) -> Traffic:
    """OTLP exports of server spans of about 310 bytes, with seven attributes. 2% have failed."""
    count, now_ns = requests * SPANS, time.time_ns()
    durations = np.random.default_rng(4).integers(10**6, 10**8, count).tolist()
    encoded = [
        _span(at, url, now_ns + at * 10_000, duration)
        for at, (url, duration) in enumerate(zip(urls(count), durations, strict=True))
    ]
    resource = _field(1, _attribute(1, "service.name", "shop"))
    scope = _field(1, _field(1, b"http-server"))
    scopes = (
        _field(2, scope + b"".join(encoded[at : at + SPANS])) for at in range(0, count, SPANS)
    )
    bodies = [_field(1, resource + it) for it in scopes]
    milliseconds = sum((duration + 500_000) // 10**6 for duration in durations)
    weight = count + len(range(0, count, 50)) + milliseconds
    return Traffic(
        [wire.post("/v1/traces", it, "application/x-protobuf") for it in bodies], SPANS, weight
    )
