"""Features in pairs on one node, against exact counts."""

import json
import random
import signal
import subprocess
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest
from conftest import TIMEOUT_SECONDS, Server, eventually

Json = dict[str, Any]

START = 1_700_000_040
LIVE = {"algorithm": "live", "capacity": 8}
WINDOW = {"capacity": 4, "window": {"span": "10m", "step": "1m", "clock": "event"}}


class Node:
    """A server with a data directory and a configuration file."""

    server: Server

    def __init__(self, serve: Callable[..., Server], directory: Path) -> None:
        self.serve = serve
        self.directory = directory

    def start(self, config: str = "", data: str = "data") -> None:
        (self.directory / "topkd.toml").write_text(config)
        self.command = ("serve", "--config", "topkd.toml", "--data-dir", data)
        self.server = self.serve(command=self.command)

    def restart(self, by: signal.Signals = signal.SIGKILL) -> None:
        self.server.process.send_signal(by)
        self.server.process.wait(TIMEOUT_SECONDS)
        self.server = self.serve(command=self.command)

    def reload(self, config: str, is_loaded: Callable[[], bool]) -> None:
        (self.directory / "topkd.toml").write_text(config)
        self.server.process.send_signal(signal.SIGHUP)
        eventually(is_loaded)

    def move_by_backup(self, config: str = "") -> None:
        self.run("backup", "backup")
        self.start(config, data="restored")
        self.run("restore", "backup")

    def run(self, *arguments: str) -> None:
        command = [self.server.process.args[0], *arguments, "--url", self.server.url]
        subprocess.run(command, cwd=self.directory, check=True, timeout=TIMEOUT_SECONDS)

    def get(self, path: str) -> Any:
        return self.server.call("GET", path).json()

    def patch(self, name: str, changes: Json) -> Any:
        return self.server.call("PATCH", f"/v1/sketches/{name}", changes).json()

    def export(self, name: str) -> Any:
        return self.server.call("GET", f"/v1/sketches/{name}/export").content

    def send(self, method: str, path: str, body: Any, headers: Json | None = None) -> Any:
        """The reply, even if it is an error."""
        return self.server.session.request(
            method, self.server.url + path, json=body, headers=headers, timeout=TIMEOUT_SECONDS
        ).json()

    def feed(self, tenants: str, headers: Json | None = None) -> tuple[int, int, bool]:
        """Sends a record for each letter, and gives `events`, `skipped` and `duplicate`."""
        reply = self.send("POST", "/v1/feeds/f", [{"t": it, "i": "x"} for it in tenants], headers)
        return reply["events"], reply["skipped"], reply["duplicate"]

    def totals(self) -> dict[str, int]:
        return {it["name"]: it["total"] for it in self.get("/v1/sketches")["sketches"]}

    def series(self, start: str) -> dict[str, float]:
        lines = self.server.call("GET", "/metrics").text.splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if line.startswith(start))
        return {name: float(value) for name, value in pairs}


@pytest.fixture
def node(serve: Callable[..., Server], tmp_path: Path) -> Node:
    return Node(serve, tmp_path)


def by_tenant(max_sketches: int, top: str = "") -> str:
    count = f'{{sketch = "t.{{t}}", item = "{{i}}", max_sketches = {max_sketches}}}'
    return f'feeds = [{{name = "f", {top} counts = [{count}]}}]\n'


def churn(exact: Counter[str], seed: int) -> list[Json]:
    """Skewed inserts and matching deletes, which are also added to `exact`."""
    chance, events = random.Random(seed), []
    for _ in range(400):
        item = str(int(100 ** chance.random()))
        closes = exact[item] > 0 and chance.random() < 0.4
        weight = -chance.randint(1, exact[item]) if closes else chance.randint(1, 300)
        exact[item] += weight
        events.append({"item": item, "weight": weight})
    return events


def check_and_drain(node: Node, name: str, exact: Counter[str]) -> None:
    """The bounds hold, and deleting the exact counts leaves nothing."""
    answer = node.send("POST", f"/v1/sketches/{name}/query", list(exact))
    assert (answer["total"], answer["exact"]) == (exact.total(), False)
    assert [
        it for it in answer["items"] if not it["lower"] <= exact[it["item"]] <= it["upper"]
    ] == []
    node.server.write(name, [{"item": item, "weight": -n} for item, n in exact.items() if n])
    sketch = node.get(f"/v1/sketches/{name}")
    assert [sketch[it] for it in ("total", "tracked", "max_error", "excess_deletes")] == [0] * 4
    assert "warnings" not in sketch


def test_a_live_sketch_goes_on_alike_after_a_crash_a_snapshot_and_a_restore(node: Node) -> None:
    node.start()
    steady, exact = node.serve(), Counter[str]()
    for server in (steady, node.server):
        server.create("s", LIVE)
    breaks = [node.restart, lambda: node.restart(signal.SIGTERM), node.move_by_backup, node.restart]
    for seed, interrupt in enumerate(breaks):
        events = churn(exact, seed)
        for server in (steady, node.server):
            server.write("s", events)
        interrupt()
        assert node.export("s") == steady.call("GET", "/v1/sketches/s/export").content
    check_and_drain(node, "s", exact)


def test_unlike_live_sketches_drain_after_a_merge_an_import_and_a_patch(node: Node) -> None:
    node.start()
    exact = Counter[str]()
    specs = {"sum": LIVE, "wider": {**LIVE, "capacity": 20}, "seeded": {**LIVE, "seed": 1}}
    for seed, (name, spec) in enumerate(specs.items()):
        part = Counter[str]()
        node.server.create(name, spec)
        node.server.write(name, churn(part, seed))
        exact.update(part)
    node.server.call("POST", "/v1/sketches/sum/merge", {"sources": ["wider"]})
    url = f"{node.server.url}/v1/sketches/sum/import"
    assert node.server.session.post(url, node.export("seeded"), timeout=TIMEOUT_SECONDS).ok
    for capacity in (30, 3):
        node.patch("sum", {"capacity": capacity})
        node.server.write("sum", churn(exact, capacity))
    node.restart()
    check_and_drain(node, "sum", exact)


def test_a_live_sketch_at_its_quota_takes_every_delete(node: Node) -> None:
    node.start('quotas = [{prefix = "s", max_memory = "16KiB"}]')
    node.server.create("s", LIVE)
    exact = Counter[str]()
    node.server.write("s", churn(exact, 0))
    refusal = node.send("POST", "/v1/sketches/s/insert", [f"{n:04000}" for n in range(8)])
    assert refusal["code"] == "quota_exceeded"
    limit = "topkd_quota_memory_limit_bytes"
    lowered = 'quotas = [{prefix = "s", max_memory = "100B"}]'
    node.reload(lowered, lambda: list(node.series(limit).values()) == [100])
    check_and_drain(node, "s", exact)


def test_a_stray_delete_is_remembered_through_a_patch_a_merge_and_a_restore(node: Node) -> None:
    node.start()
    node.server.create("s", LIVE)
    node.server.write("s", [*range(9), {"item": "ghost", "op": "delete"}])
    node.patch("s", {"capacity": 16})
    node.server.call("POST", "/v1/sketches/copy/merge", {"sources": ["s"]})
    node.move_by_backup()
    sketches = node.get("/v1/sketches")["sketches"]
    assert [(it["excess_deletes"], it["guarantee_holds"]) for it in sketches] == [(1, False)] * 2


@pytest.mark.parametrize("header", ["Idempotency-Key", "Topkd-Sequence", None])
def test_a_feeds_retry_doubles_nothing_after_a_higher_limit_and_a_restore(
    node: Node, header: str | None
) -> None:
    headers, top = ({header: "p:1"}, "") if header else ({}, 'retries = "body",')
    node.start(by_tenant(2, top))
    assert node.feed("abcda", headers) == (5, 0, False)
    node.reload(by_tenant(9, top), lambda: '"max_sketches": 9' in json.dumps(node.get("/v1/feeds")))
    assert node.feed("abcda", headers) == (5, 0, True)
    node.move_by_backup(by_tenant(9, top))
    assert node.feed("abcda", headers) == (5, 0, True)
    assert node.feed("c") == (1, 0, False)
    assert node.totals() == {"t.a": 2, "t.b": 1, "t.c": 1, "t.:other": 2}


def test_a_feeds_retry_adds_only_what_a_widened_token_now_covers(node: Node) -> None:
    def config(prefix: str) -> str:
        token = f'{{secret = "sesame", scope = "write", prefixes = ["{prefix}"]}}'
        return f"{by_tenant(9)}tokens = [{token}]"

    node.start(config("t.a"))
    node.server.session.headers["Authorization"] = "Bearer sesame"
    key = {"Idempotency-Key": "k"}
    assert node.feed("abb", key) == (1, 2, False)
    node.reload(config("t."), lambda: node.send("GET", "/v1/sketches/t.b", None)["status"] == 404)
    assert node.feed("abb", key) == (3, 0, False)
    assert node.totals() == {"t.a": 1, "t.b": 2}


def test_a_patched_window_keeps_its_history_and_its_toplist(node: Node) -> None:
    config = 'toplists = [{name = "all", prefix = "w", last = "1m"}]'
    node.start(config)
    node.server.create("w", WINDOW)

    def write(items: str) -> None:
        events = [
            {"item": item, "weight": minute + 1, "time": START + 60 * minute}
            for minute in range(3)
            for item in items
        ]
        node.server.write("w", events)

    def check(exact: Counter[str]) -> None:
        history = node.get(f"/v1/sketches/w/history?from={START}")
        assert {it["item"]: it["points"] for it in history["items"]} == {
            item: [dict.fromkeys(("count", "lower", "upper"), n * weight) for weight in (1, 2, 3)]
            for item, n in exact.items()
        }
        toplist = {
            f'topkd_top_item_weight{{toplist="all",item="{item}"}}': n * (2 + 3)
            for item, n in exact.items()
        }
        # A slow scrape repeats the previous rows.
        eventually(lambda: node.series("topkd_top_item_weight") == toplist)

    write("aabc")
    check(Counter("aabc"))
    node.patch("w", {"capacity": 8})
    write("adefgh")
    for interrupt in (lambda: None, node.restart, lambda: node.move_by_backup(config)):
        interrupt()
        check(Counter("aaabcdefgh"))


def test_shrinking_frees_a_quota_and_a_repeated_patch_undoes_no_later_one(node: Node) -> None:
    node.start('quotas = [{prefix = "q.", max_memory = "44KiB"}]')
    items = [f"{n:0400}" for n in range(60)]
    node.server.write("q.a", items)
    key = {"Idempotency-Key": "k"}
    assert node.send("PATCH", "/v1/sketches/q.a", {"capacity": 64}, key)["duplicate"] is False
    assert node.send("POST", "/v1/sketches/q.b/insert", items)["code"] == "quota_exceeded"
    node.patch("q.a", {"capacity": 2})
    node.server.write("q.b", items)
    node.restart()
    repeat = node.send("PATCH", "/v1/sketches/q.a", {"capacity": 64}, key)
    assert (repeat["duplicate"], repeat["spec"]["capacity"]) == (True, 2)
    assert node.totals() == {"q.a": 60, "q.b": 60}


def test_a_patch_keeps_the_panes_that_a_stray_time_hid(node: Node) -> None:
    node.start()
    node.server.create("w", WINDOW)
    node.server.write("w", [{"item": "a", "weight": 100, "time": START}])
    node.server.write("w", [{"item": "stray", "time": START + 86_400}])
    node.patch("w", {"capacity": 8})
    node.server.write("w", [{"item": "a", "time": START + 1}] * 2)
    assert node.server.counts("w") == {"a": 102}


def test_a_retry_doubles_nothing_once_an_overflowed_value_has_its_sketch(node: Node) -> None:
    key = {"Idempotency-Key": "k"}
    node.start(by_tenant(2))
    node.feed("abc", key)
    node.reload(
        by_tenant(9), lambda: node.get("/v1/feeds")["feeds"][0]["counts"][0]["max_sketches"] == 9
    )
    node.feed("c")
    node.feed("abc", key)
    assert node.totals() == {"t.a": 1, "t.b": 1, "t.c": 1, "t.:other": 1}


def test_a_retry_does_not_claim_what_a_quota_rejected(node: Node) -> None:
    key = {"Idempotency-Key": "k"}
    node.start(by_tenant(2) + 'quotas = [{prefix = "t.a", max_memory = "100B"}]')
    assert node.feed("aaabc", key) == (2, 3, False)
    assert node.feed("aaabc", key) == (2, 3, True)


def test_a_quota_takes_a_large_batch_of_few_items_into_a_window(node: Node) -> None:
    node.start('quotas = [{prefix = "w", max_memory = "1MiB"}]')
    node.server.create("w", {"window": {"span": "1h", "clock": "event"}})
    node.server.write(
        "w", [{"item": f"{n % 5:020}", "time": START + n * 3 // 5} for n in range(5000)]
    )
    assert node.totals() == {"w": 5000}


def test_a_quota_takes_a_first_batch_of_one_long_item_many_times(node: Node) -> None:
    node.start('quotas = [{prefix = "q", max_memory = "32KiB"}]')
    node.server.write("q", ["x" * 400] * 500)
    assert node.totals() == {"q": 500}


def test_keys_never_fill_a_quota_and_the_newest_are_kept_through_a_kill(node: Node) -> None:
    node.start(by_tenant(1) + 'quotas = [{prefix = "t.", max_memory = "24KiB"}]')
    for number in range(600):
        assert node.feed("a", {"Idempotency-Key": str(number)}) == (1, 0, False)
    eventually(lambda: node.get("/v1/sketches/t.a")["retry_memory_bytes"] <= 24 * 1024 / 4)
    kept = node.get("/v1/sketches/t.a")["idempotency_keys"]
    assert list(node.series('topkd_incidents_total{kind="key_evicted"}').values()) > [0]
    node.restart()
    assert 0 < node.get("/v1/sketches/t.a")["idempotency_keys"] <= kept
    assert node.feed("a", {"Idempotency-Key": "599"}) == (1, 0, True)
    assert node.totals() == {"t.a": 600}


def test_a_feed_that_counts_nothing_says_why(node: Node) -> None:
    node.start(by_tenant(1))
    warning, *absent = node.send("POST", "/v1/feeds/f", [{"message": "x"}])["warnings"]
    assert warning.startswith("Nothing was counted")
    assert "message" in warning
    assert [text.split('"')[1] for text in absent] == ["i", "t"]
