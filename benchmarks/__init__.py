"""Comparisons with peers, and long reproductions. Run one with `python -m benchmarks.name`."""

import os

# A benchmark starts processes of its own, so none may claim most of a GPU's memory at once.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
