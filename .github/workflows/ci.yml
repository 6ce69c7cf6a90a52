name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    container:
      image: python:3.11-bookworm # .ci/run installs Debian packages as root
      options: --privileged # the Slurm tests create a network namespace
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # .ci/run also installs the package from this Git repository
          persist-credentials: false
      - run: git config --global --add safe.directory '*'
      - run: .ci/run
