name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      matrix:
        versions: [newest, lowest]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the install from a git URL needs the history
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.12
      - run: .ci/run ${{ matrix.versions }}
