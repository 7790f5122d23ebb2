"""The OpenAPI document against the server, by schemathesis."""

import subprocess
import sys
from pathlib import Path

# Left out: that every request which fits the schema is taken. No schema can say that
# a spec has one way of sizing, or that a CSV body has the column that is named.
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "negative_data_rejection",
    "unsupported_method",
    "use_after_free",
    "ignored_auth",
]


def test_no_server_error_and_no_mismatch(serve, tmp_path):
    # Sizes are drawn up to the limits, and a 507 for them would count as a server error.
    server = serve("--max-memory", "1TiB", token="sesame")
    server.create("pages", {"window": {"span": "1h", "step": "1m"}})
    server.write("pages", ["/home", "/cart", "/home"])
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--header", "Authorization: Bearer sesame", "--checks", ",".join(CHECKS)]
    command += ["--seed", "1", "--max-examples", "25", "--generation-database", "none"]
    command += ["--suppress-health-check", "all", "--no-color"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
