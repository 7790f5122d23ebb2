"""The example producers and `topkd load` count every event once over a bad network."""

import itertools
import subprocess
import sys
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
from conftest import ROOT

ITEMS = [f'item "{n % 7}" é {"x" * 150}' for n in range(4500)]


@pytest.fixture
def proxy(serve):
    """For each batch: loses the reply to an applied write, then says 503, then forwards."""
    server = serve(token="sesame")
    turns = itertools.cycle(["lose the reply", "overloaded", "forward"])
    duplicates = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            turn = next(turns)
            if turn == "overloaded":
                return self.answer(503, b"")
            reply = requests.post(server.url + self.path, body, headers=self.headers, timeout=30)
            if turn == "forward":
                duplicates.append(reply.json().get("duplicate"))
                self.answer(reply.status_code, reply.content)

        def answer(self, status, body):
            self.send_response(status)
            self.send_header("Retry-After", "0")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever).start()
        yield server, f"http://127.0.0.1:{listener.server_port}", duplicates
        listener.shutdown()


@pytest.fixture(params=["python", "rust", "load"])
def produce(request, executables, monkeypatch):
    def run(url, token):
        monkeypatch.setenv("TOPKD_TOKEN", token)
        command = {
            "python": [sys.executable, "-X", "utf8", ROOT / "examples/producer.py", url, "s"],
            "rust": [executables["producer"], url, "s"],
            "load": [executables["topkd"], "load", "--url", url, "s", "-"],
        }[request.param]
        lines = "".join(item + "\n" for item in ITEMS).encode()
        return subprocess.run(command, input=lines, capture_output=True, timeout=120)

    return run


def test_every_event_counts_once(proxy, produce):
    server, url, duplicates = proxy
    result = produce(url, "sesame")
    assert result.returncode == 0, result.stderr
    assert server.counts("s") == Counter(ITEMS)
    assert len(duplicates) >= 3
    assert all(duplicates)


def test_a_refusal_is_reported(serve, produce):
    result = produce(serve(token="sesame").url, "wrong")
    assert result.returncode == 1
    assert b"unauthenticated" in result.stderr
