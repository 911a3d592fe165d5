"""Scans of rare variants beside plink2 (Debian: plink2), each in a process of its own."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import autobias as ab
from benchmarks import peers, speed
from benchmarks.speed import Row, cold_and_warm, for_each, gap, versus
from benchmarks.timing import Timing

COVARIATES = [f"x{j}" for j in range(10)]


def cohort(rows: int, variants: int) -> tuple[pd.DataFrame, np.ndarray]:
    """About one in ten is a case, and alleles have frequencies from 0.1% to 1%."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((rows, 10)).round(4), columns=COVARIATES)
    data["y"] = 1 * (rng.logistic(size=rows) < data.sum(axis=1) / 5 - 2.3)
    frequencies = 10 ** rng.uniform(-3, -2, variants)
    return data, np.array([rng.binomial(2, f, rows).astype(np.int8) for f in frequencies]).T


def plink2(data: pd.DataFrame, genotypes: np.ndarray) -> Timing:
    """Firth's odds ratios, on all the cores."""
    if not shutil.which("plink2"):
        raise peers.MissingPeerError("plink2 is not installed")
    ids = pd.DataFrame({"FID": range(len(data)), "IID": range(1, len(data) + 1)})
    with tempfile.TemporaryDirectory() as name:
        folder, plain = Path(name), {"sep": "\t", "index": False}
        codes = np.array([3, 2, 0], np.uint8)[genotypes.T].reshape(genotypes.shape[1], -1, 4)
        packed = (codes << np.arange(0, 8, 2, dtype=np.uint8)).sum(-1, dtype=np.uint8)
        (folder / "g.bed").write_bytes(bytes([0x6C, 0x1B, 1]) + packed.tobytes())
        (folder / "g.bim").write_text(
            "".join(f"1 v{j} 0 {j + 1} A C\n" for j in range(len(packed)))
        )
        ids.assign(a=0, b=0, c=0, y=data.y + 1).to_csv(folder / "g.fam", header=False, **plain)
        ids.join(data[COVARIATES]).to_csv(folder / "x", **plain)
        command = f"plink2 --bfile g --covar x --glm firth hide-covar --threads {os.cpu_count()}"
        start, before = time.perf_counter(), os.times().children_user
        subprocess.run(command.split(), cwd=folder, capture_output=True, check=True)
        seconds = time.perf_counter() - start
        found = pd.read_csv(next(folder.glob("*.firth")), sep="\t")
        return Timing(found, seconds, (os.times().children_user - before) / seconds)


def scan_row(rows: int, variants: int, test: str) -> Row:
    data, genotypes = cohort(rows, variants)
    theirs = plink2(data, genotypes)
    call = f"y ~ {' + '.join(COVARIATES)}", data, ab.families.Binomial()
    ours, costs = cold_and_warm(partial(ab.scan, *call, columns=genotypes, test=test), 1)
    table = ours.result.to_frame()[["estimate", "se"]].to_numpy()
    difference = gap(np.log(theirs.result[["OR"]].to_numpy()), table[:, :1], table[:, 1:])
    ratio = np.median(theirs.result["LOG(OR)_SE"] / table[:, 1])
    times = versus(for_each(ours, variants), for_each(theirs, variants), "plink2, Wald")
    times["target"] = "8×" * (test == "wald")
    return times | difference | {"se, ratio": f"{ratio:.3f}"} | costs


ROWS: dict[str, Callable[[], Row]] = {
    "5,000 rows, Wald": partial(scan_row, 5000, 10_000, "wald"),
    "5,000 rows, ratio": partial(scan_row, 5000, 10_000, "lr"),
    "200,000 rows, Wald": partial(scan_row, 200_000, 320, "wald"),
}

if __name__ == "__main__":
    speed.run_rows("benchmarks.scans", __doc__, ROWS)
