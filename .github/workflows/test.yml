name: test

on:
  push:
    branches: [main]
  pull_request:
  # These two also run the slower steps.
  schedule:
    - cron: "0 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 150
    # Debian 12 has the eBPF toolchain and the kernels that the tests boot. The lab takes privilege.
    container:
      image: rust:1.95-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests install from this clone with `cargo install --git`.
          fetch-depth: 0
      - run: git config --global --add safe.directory '*'
      - run: rustup component add clippy rustfmt
      - run: cargo xtask test
        timeout-minutes: 60
      - run: cargo xtask test --extra
        if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
