# What .ci/run cannot do on Linux: run the agent and the CLI on Windows and macOS themselves.
name: native

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [windows-2025, macos-15]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    env:
      CARGO_INCREMENTAL: "0"
      RUSTFLAGS: -Dwarnings
      RUSTUP_TOOLCHAIN: "1.95"
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: rustup toolchain install 1.95 --profile minimal --no-self-update
      - run: cargo build --locked --package execproof --package execproof-agent
      # A Windows runner is an administrator. Windows allows few kernel sessions, so the tests take turns.
      - run: cargo test --locked --package execproof-agent --test agent -- --include-ignored --test-threads 1
      - run: "cargo test --locked --package execproof-platform --lib -- system::"
