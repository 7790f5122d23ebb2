"""Sends prepared requests with `benches/wire.rs`, and reads what they cost the server."""

import json
import os
import statistics
import subprocess
import tempfile
import urllib.request
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from peers import HOST, Server

BATCH = 1000
NUMBER = "########"
"""The replay writes each request's number over this."""


@cache
def _executables() -> dict[str, Path]:
    command = [
        "cargo",
        "build",
        "--release",
        "--locked",
        "--message-format=json-render-diagnostics",
    ]
    command += ["--bin", "topkd", "--bench", "wire", "--bench", "sketch", "--bench", "live"]
    command += ["--bench", "records", "--bench", "windows"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    made = [it for it in map(json.loads, output.splitlines()) if it.get("executable")]
    return {it["target"]["name"]: Path(it["executable"]) for it in made}


def built(name: str) -> Path:
    """A release executable of this tree: `topkd` or a benchmark."""
    return _executables()[name]


def _request(method: str, path: str, body: bytes, media_type: str) -> bytes:
    head = f"{method} {path} HTTP/1.1\r\nHost: {HOST}\r\nContent-Type: {media_type}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def http(method: str, route: str, body: bytes = b"", media_type: str = "application/json") -> bytes:
    """A request to a route under /v1/sketches/."""
    return _request(method, f"/v1/sketches/{route}", body, media_type)


def post(path: str, body: bytes, media_type: str = "application/json") -> bytes:
    """A POST to any path."""
    return _request("POST", path, body, media_type)


def compact(value: object) -> bytes:
    """JSON without spaces."""
    return json.dumps(value, separators=(",", ":")).encode()


def inserts(items: Sequence[str], sketch: str = "s", size: int = BATCH) -> list[bytes]:
    """The items as JSON arrays of strings."""
    starts = range(0, len(items), size)
    return [http("POST", f"{sketch}/insert", compact(items[at : at + size])) for at in starts]


def fetch(server: Server, method: str, path: str, body: object = None) -> bytes:
    """The body of one request's reply."""
    data = None if body is None else compact(body)
    request = urllib.request.Request(f"http://{HOST}:{server.port}{path}", data, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return bytes(reply.read())


def call(server: Server, method: str, path: str, body: object = None) -> Any:
    """The same, parsed if it is JSON."""
    text = fetch(server, method, path, body)
    return json.loads(text) if text.startswith(b"{") else text


def check_counted(server: Server, events: int) -> None:
    """Fails unless topkd holds exactly this much weight, inserted and deleted."""
    counted, after = 0, ""
    while after is not None:
        page = call(server, "GET", f"/v1/sketches?limit=10000&after={after}")
        counted += sum(it["inserted"] + it["deleted"] for it in page["sketches"])
        after = page["next"]
    if counted != events:
        raise RuntimeError(f"topkd counted {counted} of {events}")


def cpu_seconds(server: Server) -> float:
    """The processor time of all its threads, in the kernel too."""
    fields = Path(f"/proc/{server.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(server: Server) -> int:
    """Its memory as the system sees it."""
    pages = int(Path(f"/proc/{server.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE")


@dataclass(frozen=True)
class Run:
    """What one replay measured."""

    seconds: float
    cpu_seconds: float
    elements: int
    p50_ms: float
    p99_ms: float
    max_ms: float


@contextmanager
def replaying(
    server: Server, requests: Iterable[bytes], count: int, connections: int, pause_us: int = 0
) -> Iterator[Callable[[], Run]]:
    """Starts a replay, and gives the function that waits for its end."""
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(len(it).to_bytes(4, "little") + it for it in requests)
        file.flush()
        arguments = [f"{HOST}:{server.port}", file.name, connections, count, pause_us]
        command = [str(word) for word in (built("wire"), "replay", *arguments)]
        before = cpu_seconds(server)
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:

            def wait() -> Run:
                output = process.communicate()[0]
                if process.returncode:
                    raise RuntimeError("the replay failed")
                return Run(cpu_seconds=cpu_seconds(server) - before, **json.loads(output))

            try:
                yield wait
            finally:
                process.kill()


def replay(
    server: Server, requests: Iterable[bytes], count: int, connections: int, pause_us: int = 0
) -> Run:
    """Sends `count` requests over so many connections."""
    with replaying(server, requests, count, connections, pause_us) as wait:
        return wait()


def table(title: str, *headings: str) -> None:
    """Starts a Markdown table whose columns after the first hold numbers."""
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")


def row(*cells: object) -> None:
    """One line of it."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def medians(*measures: Callable[[], float], rounds: int) -> list[float]:
    """Interleaves the contenders, so that a slow minute of the machine affects them all."""
    runs = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*runs, strict=True)]
