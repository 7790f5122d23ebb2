# shellcheck shell=bash
# Installs test tools, under target/tools where it can. Source it from the repository's root.

tools=$(mkdir -p "${CARGO_TARGET_DIR:-target}/tools" && cd "$_" && pwd)
export PATH="$tools/venv/bin:$tools/usr/bin:$PATH" TOOLS=$tools

# The commits of the releases, oldest first.
# shellcheck disable=SC2034
releases=(e995906 fd2b8f6)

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

# need_python_packages REQUIREMENTS
need_python_packages() {
    local installed=$tools/venv/${1//\//-}
    cmp -s "$1" "$installed" && return
    python3 -c 'import ensurepip' 2>/dev/null || install_package python3-venv
    [[ -x $tools/venv/bin/pip ]] || python3 -m venv "$tools/venv"
    "$tools/venv/bin/pip" install --quiet --disable-pip-version-check -r "$1"
    cp "$1" "$installed"
    hash -r
}

# A server's package is only unpacked, since installing it would start a service.
unpack_package() {
    need_apt "$1"
    (cd "$tools" && apt-get download -qq "$1" && dpkg -x "$1"_*.deb . && rm "$1"_*.deb)
}

need_prometheus() {
    has prometheus || unpack_package prometheus
    has promtool || unpack_package promtool
}

# The server is a link to a program of redis-tools, which brings its libraries.
need_redis() {
    has redis-server && return
    need_command redis-check-rdb redis-tools
    mkdir -p "$tools/usr/bin"
    ln -sf "$(command -v redis-check-rdb)" "$tools/usr/bin/redis-server"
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

# need_released_topkd COMMIT: builds a release as target/tools/topkd-COMMIT, to run beside this tree.
need_released_topkd() {
    local commit=$1 source=$tools/released-source binary=$tools/topkd-$1
    [[ -x $binary ]] && return
    need_command git git
    if ! git cat-file -e "$commit^{commit}"; then
        echo "the upgrade tests need commit $commit; run this in a clone with its full history" >&2
        exit 1
    fi
    rm -rf "$source" && mkdir "$source"
    git archive "$commit" | tar -x --touch -C "$source"
    # Under other names it shares this tree's compiled dependencies, and overwrites nothing of ours.
    sed -i -e '0,/^name = "topkd"/s//name = "topkd-released"/' -e '/^\[\[bin\]\]/,/^$/s/"topkd"/"topkd-released"/' "$source/Cargo.toml"
    printf '\n[lib]\nname = "topkd"\n\n[workspace]\n' >>"$source/Cargo.toml"
    sed -i 's/^name = "topkd"$/name = "topkd-released"/' "$source/Cargo.lock"
    cargo build --manifest-path "$source/Cargo.toml" --target-dir "$tools/.." --bin topkd-released
    cp "$tools/../debug/topkd-released" "$binary"
    rm -rf "$source"
}

# Unpacks servers' packages, and installs only the libraries that they need.
unpack_with_libraries() {
    need_apt "$1"
    local libraries package
    mapfile -t libraries < <(apt-cache depends "$@" | awk '$1 == "Depends:" && $2 ~ /^lib/ { print $2 }')
    install_package --no-upgrade "${libraries[@]}"
    for package; do unpack_package "$package"; done
}

need_log_shippers() {
    [[ -x $tools/usr/sbin/nginx ]] || unpack_with_libraries nginx
    [[ -x $tools/usr/sbin/syslog-ng ]] || unpack_with_libraries syslog-ng-core syslog-ng-mod-http
}

# need_node_packages DIRECTORY PACKAGE...: installs them under target/tools/DIRECTORY.
need_node_packages() {
    need_command npm npm
    npm install --prefix "$tools/$1" --prefer-offline --no-audit --no-fund --loglevel=error "${@:2}"
}

# from_conda_forge PROGRAM VERSION: fails on a machine that has no micromamba.
from_conda_forge() {
    has micromamba && micromamba create -qy -p "$tools/conda/$1" -c conda-forge "$1=$2" &&
        mkdir -p "$tools/usr/bin" && ln -sf "$tools/conda/$1/bin/$1" "$tools/usr/bin"
}

# need_crate_program CRATE VERSION: installs the program in ~/.cargo/bin, where other clones find it
# too. The build is unoptimised, because optimising would cost more time than it saves.
need_crate_program() {
    has "$1" || cargo install --locked --debug --config profile.dev.debug=false "$1@$2"
}

need_cargo_deny() {
    has cargo-deny || from_conda_forge cargo-deny 0.19.0 || need_crate_program cargo-deny 0.19.0
}

need_actionlint() {
    has actionlint || from_conda_forge actionlint 1.7.12 ||
        GOBIN=$tools/usr/bin go install github.com/rhysd/actionlint/cmd/actionlint@v1.7.12
}
