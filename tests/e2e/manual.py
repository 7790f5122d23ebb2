"""Reads the manual's pages, and runs their examples.

In a `console` block, a command follows `$ ` and the rest is its output, where `…` is any text.
A block whose first line is a comment with a file's name is saved as that file.
"""

import os
import re
import subprocess

from conftest import TIMEOUT_SECONDS


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def examples(page):
    text = "".join(body for language, body in blocks(page) if language == "console")
    return re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE)


def run_examples(page, server, binary, directory, **variables):
    def addressed(text):
        return text.replace("localhost:7755", server.address)

    for _, body in blocks(page):
        if name := re.match(r"# (\w+\.\w+)\n", body):
            (directory / name[1]).write_text(addressed(body))
    path = f"{os.path.dirname(binary)}{os.pathsep}{os.environ['PATH']}"
    for command, shown in examples(page):
        result = subprocess.run(
            ["bash", "-ec", addressed(command)],
            cwd=directory,
            env={**os.environ, "PATH": path, "TOPKD_URL": server.url, **variables},
            capture_output=True,
            text=True,
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
        assert result.returncode == 0, (command, result.stderr)
        # A long answer is wrapped on the page.
        pattern = ".*".join(map(re.escape, "".join(shown.split()).split("…")))
        assert re.fullmatch(pattern, "".join(result.stdout.split())), (command, result.stdout)


def broken_links(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    return broken


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings]


def pages(root):
    return [root / "README.md", root / "CHANGELOG.md", *sorted((root / "docs").glob("*.md"))]
