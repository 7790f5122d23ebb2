"""Streams of inserts and deletes: generated from a seed, or read from a file."""

import gzip
import uuid
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

UNIVERSE = 1_000_000


@dataclass(frozen=True)
class Stream:
    """Events in order. A negative weight is a delete, and no count goes below zero."""

    name: str
    items: list[str]
    weights: list[int]

    def counts(self) -> Counter[str]:
        """The exact count of every item."""
        counts: Counter[str] = Counter()
        for item, weight in zip(self.items, self.weights, strict=True):
            counts[item] += weight
        return counts

    def side(self, sign: int) -> "Stream":
        """The inserts (1) or the deletes (-1) alone, with positive weights."""
        kept = [at for at, weight in enumerate(self.weights) if weight * sign > 0]
        return Stream(
            self.name, [self.items[at] for at in kept], [self.weights[at] * sign for at in kept]
        )


def zipf_ranks(
    rng: np.random.Generator, count: int, skew: float, universe: int = UNIVERSE
) -> NDArray[np.int64]:
    """Ranks from 0, drawn by Zipf's law. A skew of 0 is uniform."""
    cumulative = np.cumsum(np.arange(1, universe + 1, dtype=np.float64) ** -skew)
    return np.asarray(np.searchsorted(cumulative, rng.random(count) * cumulative[-1]), np.int64)


def zipf(
    inserts: int,
    skew: float = 1.0,
    *,
    alpha: float = 1.0,
    deletes: str = "even",
    drift: bool = False,
    seed: int = 1,
) -> Stream:
    """Items like `user:123456`, of which about 1 - 1/alpha are deleted again.

    `deletes` says which: `even`, any insert, at a random later time; `uneven`, the same with
    each item's own chance of staying, so that the most inserted are not the most numerous;
    `oldest`, every insert after a fixed lifetime. With `drift`, a third of the ranks pass to
    new items in each tenth of the stream.
    """
    rng = np.random.default_rng(seed)
    ranks = zipf_ranks(rng, inserts, skew)
    holders = rng.permutation(UNIVERSE)
    numbers = holders[ranks]
    if drift:
        for phase in np.array_split(np.arange(inserts), 10):
            numbers[phase] = holders[ranks[phase]]
            moved = np.flatnonzero(rng.random(UNIVERSE) < 1 / 3)
            holders[moved] = rng.permutation(holders[moved])

    born = np.arange(inserts, dtype=np.float64)
    if deletes == "oldest":
        died = born + inserts / alpha
        goes = died < inserts
    else:
        stays = np.full(inserts, 1 / alpha)
        if deletes == "uneven":
            stays = rng.random(UNIVERSE)[numbers] ** (alpha - 1)
        died = born + rng.random(inserts) * (inserts - born)
        goes = rng.random(inserts) >= stays
    order = np.argsort(np.concatenate([born, died[goes]]), kind="stable")
    texts = [f"user:{number}" for number in range(UNIVERSE)]
    items = [texts[number] for number in np.concatenate([numbers, numbers[goes]])[order].tolist()]

    name = f"Zipf {skew}" + (f", alpha {alpha:g}, {deletes}" if alpha > 1 else "")
    return Stream(
        name + (", drift" if drift else ""), items, np.where(order < inserts, 1, -1).tolist()
    )


def read(path: Path) -> Stream:
    """A file of `item<TAB>signed weight` lines, plain or gzip. Further columns are ignored."""
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    rows = [line.split("\t") for line in data.decode().split("\n") if line]
    return Stream(path.name.split(".")[0], [row[0] for row in rows], [int(row[1]) for row in rows])


def as_urls(items: Sequence[str]) -> list[str]:
    """Each distinct item as a URL of its own, of 5 to 90 bytes."""
    stems = ["/p/", "/api/v2/users/", "/static/img/products/", "/search?category=kitchen&q="]
    tails = [
        "",
        "",
        "/reviews",
        ".jpg",
        "?utm_source=newsletter&utm_medium=email&utm_id=spring",
    ]
    hashes = {item: zlib.crc32(item.encode()) for item in set(items)}
    urls = {item: f"{stems[n % 4]}{item[5:]}{tails[n // 4 % 5]}" for item, n in hashes.items()}
    return [urls[item] for item in items]


def as_uuids(items: Sequence[str]) -> list[str]:
    """Each distinct item as a UUID of its own."""
    uuids = {item: str(uuid.uuid5(uuid.NAMESPACE_URL, item)) for item in set(items)}
    return [uuids[item] for item in items]
