"""The real binary, built from this tree and started on a free loopback port."""

import contextlib
import json
import os
import re
import resource
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest
import requests

ROOT = Path(__file__).parents[2]
TIMEOUT_SECONDS = 60

pytest_plugins = ["drivers", "proxies"]


def eventually(probe):
    """The first result of `probe` that is true."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (result := probe()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Server:
    def __init__(self, process, url, token):
        self.process = process
        self.url = url
        self.address = url.removeprefix("http://")
        self.session = requests.Session()
        if token:
            self.session.headers["Authorization"] = f"Bearer {token}"

    def call(self, method, path, body=None):
        reply = self.session.request(method, self.url + path, json=body, timeout=TIMEOUT_SECONDS)
        assert reply.ok, reply.text
        return reply

    def create(self, name, spec):
        self.call("PUT", f"/v1/sketches/{name}", spec)

    def write(self, name, entries):
        self.call("POST", f"/v1/sketches/{name}/events", entries)

    def describe(self, name):
        return self.call("GET", f"/v1/sketches/{name}").json()

    def has(self, name):
        reply = self.session.get(f"{self.url}/v1/sketches/{name}", timeout=TIMEOUT_SECONDS)
        return reply.ok

    def sum(self, prefix):
        rows = self.call("GET", f"/v1/topk?k=1000&prefix={prefix}").json()["items"]
        return {row["item"]: row["count"] for row in rows}

    def metric(self, name, label=""):
        """The sum of the series of that name whose labels hold this text."""
        lines = self.call("GET", "/metrics").text.splitlines()
        chosen = [it for it in lines if re.match(name + "[{ ]", it) and label in it]
        return sum(float(it.split()[-1]) for it in chosen)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def set_disk_full(self, is_full):
        limit = 1 if is_full else resource.RLIM_INFINITY
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    def top(self, name, k=10):
        return self.call("GET", f"/v1/sketches/{name}/topk?k={k}").json()

    def counts(self, name):
        return {row["item"]: row["count"] for row in self.top(name, 1000)["items"]}


@pytest.fixture(scope="session", autouse=True)
def clean_environment():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("TOPKD_")]:
            patch.delenv(name)
        for name in ("no_proxy", "NO_PROXY"):
            patch.setenv(name, "127.0.0.1")
        yield


@pytest.fixture(scope="session")
def executables():
    command = ["cargo", "build", "--bins", "--message-format=json-render-diagnostics"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    messages = map(json.loads, output.splitlines())
    return {it["target"]["name"]: it["executable"] for it in messages if it.get("executable")}


@pytest.fixture
def spawn(tmp_path):
    """Starts a process for the length of the test, and waits for its log to match."""
    processes = []

    def start(command, ready, **options):
        log = tmp_path / f"process-{len(processes)}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                cwd=tmp_path,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **options,
            )
        processes.append(process)

        def probe():
            assert process.poll() is None, log.read_text()
            return re.search(ready, log.read_text(), re.DOTALL)

        return process, eventually(probe)

    yield start
    for process in processes:
        # A web server's workers are in its process group.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    for log in tmp_path.glob("process-*.log"):
        assert "panicked" not in log.read_text()


@pytest.fixture
def serve(spawn, executables):
    def start(
        *flags,
        token=None,
        command=("serve", "--durability", "memory"),
        listen="127.0.0.1:0",
        binary=None,
    ):
        flags += ("--token", token) if token else ()
        arguments = [binary or executables["topkd"], *command, "--listen", listen, *flags]
        process, found = spawn(arguments, r"listening on (https?://127\.0\.0\.1:\d+)\s")
        return Server(process, found[1], token)

    return start


@pytest.fixture
def server(serve):
    return serve()


@pytest.fixture
def address():
    """A free address, for a server that starts late or more than once."""
    return f"127.0.0.1:{free_port()}"


@pytest.fixture
def start_prometheus(spawn):
    """Starts Prometheus on the test's prometheus.yml, and returns a function that runs PromQL."""

    def start():
        # Older releases do not log the port that they were given for port 0.
        address = f"127.0.0.1:{free_port()}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
        spawn(["prometheus", *flags, f"--web.listen-address={address}"], "ready to receive web")

        def evaluate(expression):
            url = f"http://{address}/api/v1/query"
            reply = requests.get(url, {"query": expression}, timeout=30)
            assert reply.ok, reply.text
            return reply.json()["data"]["result"]

        return evaluate

    return start


@pytest.fixture
def cluster(spawn, serve):
    """Two nodes with a partition each."""
    command = ["nats-server", "--addr", "127.0.0.1", "--port", "-1", "-js", "--store_dir", "nats"]
    _, found = spawn(command, r"client connections on (\S+)\n.*Server is ready")
    nodes = [serve("--nats", f"nats://{found[1]}", "--nats-partitions", "2") for _ in range(2)]

    def owners(node):
        partitions = node.call("GET", "/v1/cluster").json()["partitions"]
        return {it["owner"] for it in partitions if it["state"] == "serving"}

    eventually(lambda: all(len(owners(node)) == 2 for node in nodes))
    return nodes
