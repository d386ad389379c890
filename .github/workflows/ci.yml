name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the script installs from the checkout's git URL
      - uses: actions/setup-python@v5
        with:
          # The last is the default, and the script finds the other.
          python-version: |
            3.13
            3.11
      - run: .ci/run
