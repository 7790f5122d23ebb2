name: CI

on:
  push:
    branches: [main]
  pull_request:
  # A release runs these checks first.
  workflow_call:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          # The tests build the earlier releases from their commits.
          fetch-depth: 0
          persist-credentials: false
      - run: rustup default 1.95
      - run: .ci/run
