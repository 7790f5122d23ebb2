"""What `scripts/package` writes, unpacked away from the checkout."""

import os
import shutil
import socket
import subprocess
import tomllib

import pytest
from conftest import ROOT, TIMEOUT_SECONDS
from manual import broken_links, pages, run_examples


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.fixture(scope="module")
def packages(executables, tmp_path_factory):
    directory = tmp_path_factory.mktemp("packages")
    run(ROOT / "scripts/package", executables["topkd"], directory)
    checked = run("sha256sum", "--check", *directory.glob("*.sha256"), cwd=directory)
    assert checked.stdout.count("OK") == 2
    return directory


@pytest.fixture(scope="module")
def archive(packages):
    (file,) = packages.glob("*.tar.gz")
    run("tar", "-xf", file, cwd=packages)
    return packages / file.name.removesuffix(".tar.gz")


@pytest.fixture(scope="module")
def system(packages):
    """The root of a system on which the Debian package is unpacked."""
    (file,) = packages.glob("*.deb")
    run("dpkg-deb", "--raw-extract", file, packages / "root")
    return packages / "root"


@pytest.fixture(params=["archive", "debian"])
def installed(request, archive, system):
    """The binary, the service's configuration, the manual's directory, and bash's completions."""
    if request.param == "archive":
        paths = ["topkd", "systemd/topkd.toml", "", "completions/bash/topkd"]
        return [archive / it for it in paths]
    paths = ["usr/bin/topkd", "etc/topkd/topkd.toml", "usr/share/doc/topkd"]
    return [system / it for it in [*paths, "usr/share/bash-completion/completions/topkd"]]


def test_a_package_does_the_readmes_job_and_keeps_it_through_a_kill(installed, serve, tmp_path):
    binary, config, manual, _ = installed
    assert tomllib.loads(config.read_text())["data_dir"] == "/var/lib/topkd"
    command = ("--config", config, "--data-dir", "data")
    server = serve(binary=binary, command=command)
    run_examples(manual / "README.md", server, binary, tmp_path)
    server.kill()

    server = serve(binary=binary, command=command)
    program = f"import topkd; print(topkd.Client('{server.url}').top('pages').items[0].item)"
    environment = {**os.environ, "PYTHONPATH": manual / "clients/python"}
    assert run("python3", "-Bc", program, env=environment, cwd=tmp_path).stdout == "/home\n"


def test_a_package_has_its_manual_its_licences_and_its_completions(installed):
    *_, manual, completions = installed
    assert [link for page in pages(manual) for link in broken_links(page)] == []
    licenses = (manual / "LICENSES-OF-DEPENDENCIES.txt").read_text()
    assert all(f"\n{crate} v" in licenses for crate in ("tokio", "ring", "zstd-sys"))
    script = f"source {completions}; COMP_WORDS=(topkd ba) COMP_CWORD=1; _topkd topkd ba topkd"
    assert run("bash", "-c", script + '; echo "$COMPREPLY"').stdout == "backup\n"


def test_the_debian_package_keeps_an_edited_configuration_and_starts_its_service(system):
    assert (system / "DEBIAN/conffiles").read_text() == "/etc/topkd/topkd.toml\n"
    script = (system / "DEBIAN/postinst").read_text()
    assert script.index("adduser") < script.index("deb-systemd-invoke")


def test_both_units_are_valid_and_hardened(archive, system, tmp_path):
    (packaged,) = system.glob("**/systemd/system/topkd.service")
    for unit, path in [(packaged, "usr/bin"), (archive / "systemd/topkd.service", "usr/local/bin")]:
        root = tmp_path / path.replace("/", "-")
        shutil.copytree("/lib/systemd/system", root / "usr/lib/systemd/system", symlinks=True)
        for source, target in [
            (unit, "etc/systemd/system"),
            (archive / "topkd", path),
            ("/bin/kill", "bin"),
        ]:
            (root / target).mkdir(parents=True, exist_ok=True)
            shutil.copy(source, root / target)
        # An unknown or misspelt setting is only a message, so there must be none.
        verified = run("systemd-analyze", "verify", f"--root={root}", "topkd.service")
        assert verified.stdout + verified.stderr == ""
        # This fails above an exposure of 2 on systemd's scale of 10.
        run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_server_tells_systemd_when_it_has_started(serve, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(TIMEOUT_SECONDS)
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        serve()
        assert systemd.recv(100) == b"READY=1\n"
