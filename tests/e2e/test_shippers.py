"""Real nginx through real syslog-ng into one feed, by the recipes of the manual."""

import collections
import os
import random
import socket
from pathlib import Path

from conftest import ROOT, eventually, free_port

RECIPES = ROOT / "config" / "recipes"
UNPACKED = Path(os.environ["TOOLS"]) / "usr"
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {{}}
http {{
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    {recipe}
    server {{ listen 127.0.0.1:{port}; server_name shop; {locations} }}
    server {{ listen 127.0.0.1:{port}; server_name api; {locations} }}
}}
"""
LOCATIONS = 'location / { return 200 "ok"; } location /fail { return 503 "broken"; }'
# Each with the item that it must give in `paths.shop`, if any.
HOSTILE = {
    b"GET /caf%E9 HTTP/1.0\r\n\r\n": "GET /caf%E9",
    b'GET /"},{"uri":"x\\ HTTP/1.0\r\n\r\n': 'GET /"},{"uri":"x\\',
    b"GET /" + b"x" * 6000 + b" HTTP/1.0\r\n\r\n": "GET /" + "x" * 199,
    b"GET /plain HTTP/1.0\r\nX-Customer: \xff\xfe\r\n\r\n": "GET /plain",
    b"GET /caf\xe9 HTTP/1.0\r\n\r\n": None,
    b"\x16\x03\x01\x02\x00\r\n\r\n": " ",
}


def ask(port, request):
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(request)
        while connection.recv(65536):
            pass


def test_exact_counts_through_hostile_lines_and_a_killed_server(spawn, serve, tmp_path):
    web_port, address = free_port(), f"127.0.0.1:{free_port()}"

    def recipe(name):
        text = (RECIPES / name).read_text().replace("localhost:7755", address)
        return text.replace("/var/log/nginx", str(tmp_path))

    def start_topkd():
        return serve("--config", RECIPES / "feed.toml", command=("serve",), listen=address)

    config = NGINX.format(recipe=recipe("nginx.conf"), port=web_port, locations=LOCATIONS)
    (tmp_path / "nginx.conf").write_text(config)
    (tmp_path / "syslog-ng.conf").write_text("@version: current\n" + recipe("syslog-ng.conf"))
    server = start_topkd()
    spawn([UNPACKED / "sbin/nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"], "nginx/")
    modules = next((UNPACKED / "lib").glob("**/libhttp.so")).parent
    libraries = next((UNPACKED / "lib").glob("**/libsyslog-ng-*")).parent
    command = ["env", f"LD_LIBRARY_PATH={libraries}", UNPACKED / "sbin/syslog-ng", "-Fe"]
    command += ["--no-caps", f"--module-path={modules}", "-f", tmp_path / "syslog-ng.conf"]
    command += [f"--{it}={tmp_path / it}" for it in ("persist-file", "pidfile", "control")]
    spawn(command, "starting up")

    choices = random.Random(1)
    expected = collections.defaultdict(collections.Counter)

    def browse():
        for _ in range(1000):
            service, customer = choices.choice(["shop", "api"]), choices.choice("abc")
            path = choices.choice(["/fail", "/item", "/cart"])
            head = f"GET {path}/{choices.randrange(99)}?q=1 HTTP/1.0\r\nHost: {service}\r\n"
            ask(web_port, f"{head}X-Customer: {customer}\r\n\r\n".encode())
            expected[f"paths.{service}"][f"GET {path}/:id"] += 1
            expected[f"addresses.{service}"]["127.0.0.1"] += 1
            expected["failed-bytes"].update({customer: len("broken")} if path == "/fail" else {})
        for request, item in HOSTILE.items():
            ask(web_port, request)
            expected["paths.shop"].update([item] if item else [])
            expected["addresses.shop"]["127.0.0.1"] += 1

    def total():
        return server.call("GET", "/v1/topk?prefix=addresses.").json()["total"]

    browse()
    eventually(lambda: total() == 1000 + len(HOSTILE))
    browse()
    eventually(lambda: total() > 1000 + len(HOSTILE))
    server.process.kill()
    server.process.wait()
    browse()
    server = start_topkd()
    eventually(lambda: total() >= 3 * (1000 + len(HOSTILE)))
    eventually(lambda: {name: server.counts(name) for name in expected} == expected)
