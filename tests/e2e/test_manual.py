"""The manual against the product. Each page's examples run on a fresh server."""

import re
import subprocess
from datetime import UTC, datetime

import pytest
from conftest import ROOT, eventually
from drivers import wrong_clock
from manual import blocks, broken_links, examples, pages, run_examples

PAGES = pages(ROOT)
GUIDE = ROOT / "docs/guide.md"
PRODUCTION = ROOT / "docs/production.md"


@pytest.mark.parametrize(
    "page", [it for it in PAGES if examples(it) and it != GUIDE], ids=lambda it: it.name
)
def test_each_example_prints_what_the_page_shows(page, server, executables, tmp_path):
    run_examples(page, server, executables["topkd"], tmp_path)


def test_the_guide_works_from_its_first_write_to_prometheus(
    serve, start_prometheus, executables, tmp_path, monkeypatch
):
    # The guide's event of an hour ago must fall in this month, so the clock is set to the 15th.
    now = datetime.now(UTC)
    clock = wrong_clock(int((now.replace(day=15) - now).total_seconds()))
    with monkeypatch.context() as patch:
        for name, value in clock.items():
            patch.setenv(name, value)
        server = serve(command=("serve",))
    variables = {
        "BASH_FUNC_date%%": f'() {{ faketime -f {clock["FAKETIME"]} date "$@"; }}',
        "PYTHONPATH": str(ROOT / "clients/python"),
    }
    run_examples(GUIDE, server, executables["topkd"], tmp_path, **variables)

    evaluate = start_prometheus()
    (query,) = [body for language, body in blocks(GUIDE) if language == "promql"]
    assert [it["metric"]["item"] for it in eventually(lambda: evaluate(query))] == ["hooli"]


@pytest.mark.parametrize("page", PAGES, ids=lambda it: it.name)
def test_no_curl_line_escapes_the_test_and_every_link_leads_somewhere(page):
    assert not [body for kind, body in blocks(page) if kind != "console" and "curl " in body]
    assert broken_links(page) == []


def test_the_readme_is_short_and_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert len(readme.splitlines()) < 150
    assert [it.name for it in PAGES[1:] if f"{it.relative_to(ROOT)})" not in readme] == []


def test_every_setting_of_the_server_is_on_some_page(executables):
    usage = subprocess.check_output([executables["topkd"], "serve", "--help"], text=True)
    flags = set(re.findall(r"^ +(--[\w-]+) <", usage, re.MULTILINE))
    assert "--listen" in flags
    assert flags <= set(re.findall(r"--[\w-]+", "".join(it.read_text() for it in PAGES[2:])))


def test_every_alert_has_its_advice():
    rules = re.findall(r"alert: (\w+)", (ROOT / "config/alerts.yml").read_text())
    advised = re.findall(r"^\| `(Topkd\w+)` \|", PRODUCTION.read_text(), re.MULTILINE)
    assert sorted(advised) == sorted(rules)


@pytest.mark.parametrize(
    ("limit", "sketches", "spec"),
    [
        ("512MiB", 5, {"window": "30d"}),
        ("9GiB", 2000, {"capacity": 200, "window": {"span": "1h", "step": "1m"}}),
    ],
)
def test_a_worked_size_stays_below_the_alert_for_memory(limit, sketches, spec, serve):
    assert f"Set `--max-memory {limit}`" in " ".join(PRODUCTION.read_text().split())
    server = serve("--max-memory", limit)
    planned = sketches * server.call("POST", "/v1/plan", spec).json()["bytes"]
    assert 0.75 < planned / server.metric("topkd_memory_limit_bytes", "sketches") < 0.9
