"""Runs the examples of the README and the manual, each page on a fresh server.

In a `console` block, a command follows `$ ` and the rest is its output, where `…` is any text.
"""

import os
import re
import subprocess
from pathlib import Path

import pytest
from conftest import ROOT, TIMEOUT_SECONDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def examples(page):
    text = "".join(body for language, body in blocks(page) if language == "console")
    return re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE)


@pytest.mark.parametrize("page", [it for it in PAGES if examples(it)], ids=lambda it: it.name)
def test_each_example_prints_what_the_page_shows(page, server, executables, tmp_path):
    path = f"{Path(executables['topkd']).parent}{os.pathsep}{os.environ['PATH']}"
    for command, shown in examples(page):
        result = subprocess.run(
            ["bash", "-ec", command.replace("localhost:7755", server.address)],
            cwd=tmp_path,
            env={**os.environ, "PATH": path, "TOPKD_URL": server.url},
            capture_output=True,
            text=True,
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
        assert result.returncode == 0, (command, result.stderr)
        # A long answer is wrapped on the page.
        pattern = ".*".join(map(re.escape, "".join(shown.split()).split("…")))
        assert re.fullmatch(pattern, "".join(result.stdout.split())), (command, result.stdout)


@pytest.mark.parametrize("page", PAGES, ids=lambda it: it.name)
def test_no_curl_line_escapes_the_test_and_every_link_leads_somewhere(page):
    assert not [body for kind, body in blocks(page) if kind != "console" and "curl " in body]
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings
            ]
