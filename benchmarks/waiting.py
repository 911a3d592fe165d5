"""How long the gasoline study keeps a user waiting, beside another checkout of autobias."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.speed import duration, machine
from benchmarks.timing import timed

HERE = Path(__file__).resolve().parent.parent

_COMPILATION = """
import time
import autobias as ab
from models import gasoline

y, x = gasoline.data()
fit = ab.fit(gasoline.loglik, y, x, init=gasoline.INIT, method="ml")
def seconds():
    start = time.perf_counter()
    ab.study(fit.model, fit.params, x, methods="mean", replicates=50_000, key=0, progress=False)
    return time.perf_counter() - start
print(seconds() - seconds())
"""


def _output(checkout: Path, *arguments: str) -> bytes:
    """What a new process prints there, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(checkout), "AUTOBIAS_CACHE": cache}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=checkout, env=environment)


def compilation(checkout: Path) -> float:
    """How much longer a first study takes than a second."""
    return float(_output(checkout, "-c", _COMPILATION))


def whole_script(checkout: Path) -> float:
    return timed(partial(_output, checkout, "-m", "models.gasoline")).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--repeats", type=int, default=2, help="keep the best of this many runs")
    arguments = parser.parse_args()
    other = arguments.other.resolve()
    if not (other / "models" / "gasoline.py").exists():
        parser.error(f"{other} is no checkout of autobias; `git worktree add` makes one")
    rows = {}
    for name, measure in ("compiling it", compilation), ("python -m models.gasoline", whole_script):
        pairs = [(measure(HERE), measure(other)) for _ in range(max(arguments.repeats, 1))]
        ours, theirs = map(min, zip(*pairs, strict=True))
        rows[name] = duration(ours), duration(theirs), f"{ours / theirs:.2f}× the time"
    print(machine())
    print(pd.DataFrame(rows, ["this checkout", "the other", "result"]).T.to_string())


if __name__ == "__main__":
    main()
