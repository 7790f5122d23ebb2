"""The metrics page and the files in config/, against Prometheus itself."""

import json
import re
import subprocess

import pytest
import requests
from conftest import ROOT, eventually

CONFIG = ROOT / "config"
AWKWARD_ITEMS = {'say "hi"': 5, "back\\slash\\n": 4, "two\nlines": 3, "naïve {a=b} 語": 2}


def promtool(*arguments, page=None):
    result = subprocess.run(["promtool", *arguments], input=page, capture_output=True)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()


@pytest.fixture
def busy_server(serve, tmp_path):
    quota = 'quotas = [{prefix = "o", max_memory = "1MiB", max_sketches = 9}]'
    feed = 'feeds = [{name = "f", counts = [{sketch = "fed", item = "{path}"}]}]'
    (tmp_path / "topkd.toml").write_text(f"{quota}\n{feed}")
    server = serve("--config", "topkd.toml", token="sesame", command=("serve",))
    server.create("odd", {"metrics": {"top_k": 4}})
    server.write("odd", [{"item": item, "weight": n} for item, n in AWKWARD_ITEMS.items()])
    server.write("odd", ["cold", {"item": "cold", "op": "delete"}])
    return server


@pytest.fixture
def query(busy_server, cluster, start_prometheus, tmp_path):
    """Evaluates PromQL in a Prometheus that scrapes the server and a node of a cluster."""
    job = {
        "job_name": "topkd",
        "scrape_interval": "1s",
        "authorization": {"credentials": "sesame"},
        "static_configs": [{"targets": [busy_server.address, cluster[0].address]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    return start_prometheus()


def by_label(series, label):
    return {one["metric"][label]: float(one["value"][1]) for one in series}


def panel_queries():
    dashboard = json.loads((CONFIG / "grafana/topkd.json").read_text())
    return [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]


def test_promtool_passes_the_page(busy_server):
    promtool("check", "metrics", page=busy_server.call("GET", "/metrics").content)


def test_promtool_passes_the_configuration_and_the_alerts():
    promtool("check", "config", CONFIG / "prometheus.yml")
    promtool("test", "rules", CONFIG / "alerts.test.yml")


def test_alerts_panels_and_the_manual_match_the_page(busy_server, cluster):
    pages = [server.call("GET", "/metrics").text for server in (busy_server, cluster[0])]
    promtool("check", "metrics", page=pages[1].encode())
    page = "".join(pages)
    served = set(re.findall(r"^topkd_\w+", page, re.MULTILINE))
    used = (CONFIG / "alerts.yml").read_text() + (CONFIG / "grafana/topkd.json").read_text()
    assert set(re.findall(r"topkd_\w+", used)) <= served
    documented = re.findall(r"`(topkd_\w+)", (ROOT / "docs/monitoring.md").read_text())
    assert set(re.findall(r"^# TYPE (\w+)", page, re.MULTILINE)) <= set(documented)


def test_prometheus_reads_items_back_and_draws_every_panel(busy_server, query):
    items = eventually(lambda: query("topkd_top_item_weight"))
    assert by_label(items, "item") == AWKWARD_ITEMS
    assert by_label(query('topkd_events_total{sketch="odd"}'), "op") == {"insert": 15, "delete": 1}

    assert requests.get(busy_server.url + "/v1/sketches", timeout=30).status_code == 401
    for expression in panel_queries():
        filled = re.sub(r"\$(instance|sketch)", ".*", expression.replace("$__rate_interval", "1m"))
        eventually(lambda filled=filled: query(filled))

    busy_server.write("odd", [{"item": "two\nlines", "weight": -3}])
    eventually(lambda: len(query("topkd_top_item_weight")) == 3)
