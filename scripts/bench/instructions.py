"""The instructions that each way in costs topkd, which a busy machine cannot change.

Valgrind counts them, without the kernel's. Each figure is the difference between a long run and a
short one, so starting, stopping and filling the sketches cancel out.
"""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import peers
import traffic
import ways
import wire
from traffic import Traffic
from wire import BATCH, built, row, table

REQUESTS = 120
"""Of the short run. The long run has twice as many."""


def counted(run: Callable[[Sequence[str]], None]) -> int:
    """The instructions of the process that `run` starts behind the command that it is given."""
    with tempfile.TemporaryDirectory() as directory:
        counts = Path(directory) / "counts"
        run(["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={counts}"])
        return int(counts.read_text().rpartition("summary:")[2])


def serve(send: Callable[[peers.Server], object], wrapper: Sequence[str]) -> None:
    """Starts a server, lets `send` write to it, and waits for it to stop."""
    with ways.default_server(built("topkd"), wrapper=wrapper) as server:
        send(server)
        os.kill(server.pid, signal.SIGTERM)
        os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)


def of_requests(load: Traffic, requests: int) -> int:
    """For so many requests over one connection."""
    return counted(partial(serve, lambda server: wire.replay(server, load.requests, requests, 1)))


def of_client(requests: int) -> int:
    """For a thousand events for each of `requests`."""
    urls = traffic.distinct_urls(requests * BATCH)
    return counted(partial(serve, lambda server: ways.run_client(server, urls)))


def of_file(requests: int) -> int:
    """For a thousand lines for each of `requests`."""

    def count(wrapper: Sequence[str]) -> None:
        command = [
            *wrapper,
            str(built("topkd")),
            "top",
            "--file",
            log.name,
            "--item-field",
            "target",
        ]
        subprocess.run(command, capture_output=True, check=True)

    with tempfile.NamedTemporaryFile("w") as log:
        log.writelines(traffic.log_lines(requests * BATCH))
        log.flush()
        return counted(count)


def run() -> None:
    """Prints the table."""
    table("Instructions", "", "for each event or record")

    def show(name: str, instructions: Callable[[int], int], size: int = BATCH) -> None:
        added = instructions(2 * REQUESTS) - instructions(REQUESTS)
        row(name, f"{added / REQUESTS / size:,.0f}")

    for name, make in [
        ("a JSON array of URLs", traffic.arrays),
        ("weighted JSON", traffic.weighted),
        ("`/v1/events` as JSON", traffic.named_entries),
        ("web log records into a feed", traffic.log_records),
        ("OTLP spans", traffic.spans),
    ]:
        load = make(2 * REQUESTS)
        show(name, partial(of_requests, load), load.size)
    show("the Python client", of_client)
    show("`topkd top --file`", of_file)
