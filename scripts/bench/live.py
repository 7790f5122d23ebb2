"""Runs `benches/live` beside a Redis server, and redraws the manual's plot of error against age."""

import subprocess
from collections.abc import Sequence
from pathlib import Path

import peers
from wire import built

PLOT = "docs/error-by-age.svg"


def run(files: Sequence[Path]) -> None:
    """Prints its tables."""
    with peers.redis_server() as server:
        subprocess.run([built("live"), str(server.port), PLOT, *files], check=True)
