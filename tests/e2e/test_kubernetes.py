"""The manifests, against Kubernetes's schemas and against the server that they start."""

import subprocess
from pathlib import Path

import pytest
import yaml

MANIFESTS = Path(__file__).parents[2] / "config" / "kubernetes"


@pytest.mark.parametrize("name", ["single.yml", "cluster.yml"])
def test_a_manifest_is_valid_and_its_settings_and_probes_work(name, serve, monkeypatch):
    subprocess.run(["kubernetes-validate", "--strict", MANIFESTS / name], check=True)
    _, workload, *_ = yaml.safe_load_all((MANIFESTS / name).read_text())
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    variables = {it["name"]: it.get("value", "secret") for it in container["env"]}
    # The volume and NATS are not here.
    places = [variables.pop(it, None) for it in ("TOPKD_DATA_DIR", "TOPKD_NATS")]
    assert sum(place is not None for place in places) == 1
    for variable, value in variables.items():
        monkeypatch.setenv(variable, value)
    server = serve()
    assert server.session.get(f"{server.url}/v1/sketches").status_code == 401
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        server.call("GET", container[probe]["httpGet"]["path"])
