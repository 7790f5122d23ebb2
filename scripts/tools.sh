# shellcheck shell=bash
# Installs test tools, under target/tools where it can. Source it from the repository's root.

tools=$(mkdir -p "${CARGO_TARGET_DIR:-target}/tools" && cd "$_" && pwd)
export PATH="$tools/venv/bin:$tools/usr/bin:$PATH"

has() { command -v "$1" >/dev/null; }

as_root() { if ((EUID == 0)); then "$@"; else sudo "$@"; fi; }

# need_apt WHAT: refreshes the package lists, once.
need_apt() {
    if ! has apt-get; then
        echo "$1 is missing, and there is no apt-get; install it and run this again" >&2
        exit 1
    fi
    [[ -n ${apt_is_fresh:-} ]] || as_root apt-get update -qq
    apt_is_fresh=1
}

install_package() {
    need_apt "$1"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"
}

# need_command COMMAND PACKAGE
need_command() { has "$1" || install_package "$2"; }

need_python_packages() {
    local requirements=tests/e2e/requirements.txt
    cmp -s "$requirements" "$tools/venv/requirements.txt" && return
    python3 -c 'import ensurepip' 2>/dev/null || install_package python3-venv
    rm -rf "$tools/venv"
    hash -r
    python3 -m venv "$tools/venv"
    "$tools/venv/bin/pip" install --quiet --disable-pip-version-check -r "$requirements"
    cp "$requirements" "$tools/venv/"
    hash -r
}

# The packages are unpacked, since installing them would start a service on every interface.
need_prometheus() {
    local program
    for program in prometheus promtool; do
        has "$program" && continue
        need_apt "$program"
        (cd "$tools" && apt-get download -qq "$program" && dpkg -x "$program"_*.deb . && rm "$program"_*.deb)
    done
}

need_chromium() {
    has chromium && return
    if grep -qx ID=ubuntu /etc/os-release; then
        # Ubuntu packages Chromium only as a snap, which containers cannot run.
        playwright install --with-deps chromium
    else
        install_package chromium
    fi
}
