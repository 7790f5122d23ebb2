name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    uses: ./.github/workflows/ci.yml

  package:
    strategy:
      matrix:
        include:
          # Debian 12's C library is older than the runner's, so its binary runs on more systems.
          - { runner: ubuntu-24.04, container: "rust:1.95-bookworm" }
          - { runner: ubuntu-24.04-arm, container: "rust:1.95-bookworm" }
          - { runner: macos-15, container: "" }
          - { runner: macos-15-intel, container: "" }
    runs-on: ${{ matrix.runner }}
    container: ${{ matrix.container }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # In a container, the checkout belongs to another user.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup default 1.95
      - run: scripts/package
      - name: Check that the binary counts, and that its version is the tag's
        run: |
          tar -xzf target/package/*.tar.gz -C "$RUNNER_TEMP" --strip-components 1
          printf 'a\nb\na\n' | "$RUNNER_TEMP/topkd" top --file - --json | grep '{"item":"a","count":2,'
          test "$("$RUNNER_TEMP/topkd" --version)" = "topkd ${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v5
        with:
          name: ${{ matrix.runner }}
          path: target/package/*
          if-no-files-found: error

  draft:
    needs: [check, package]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --notes "See CHANGELOG.md." ./*
        env:
          GH_REPO: ${{ github.repository }}
          GH_TOKEN: ${{ github.token }}
