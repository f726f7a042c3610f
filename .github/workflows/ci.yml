name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        postgres: [14, 15, 16, 17, 18]
        kafka: ["4.4"]
        include:
          - { postgres: 18, kafka: "3.9" }
    env:
      TEST_POSTGRES: ${{ matrix.postgres }}
      TEST_KAFKA: ${{ matrix.kafka }}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - uses: actions/cache@v4
        with:
          path: |
            .cache
            target
          key: ${{ matrix.postgres }}-${{ matrix.kafka }}-${{ hashFiles('Cargo.lock', 'scripts/lib/install.sh') }}
      - run: scripts/test

  ship:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - run: scripts/demo
      - run: scripts/docs
      - run: scripts/check-deploy
      - run: cargo package --locked --workspace
      - run: scripts/release
      - run: docker build --file deploy/Dockerfile --tag outbox-relay .
      - run: docker run --rm --entrypoint mktemp outbox-relay
      - uses: EmbarkStudios/cargo-deny-action@v2
