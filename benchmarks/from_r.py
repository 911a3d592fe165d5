"""Runs the calls in docs/from-r.md, in Python and in R, and fails if their answers differ."""

import argparse
import html
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import autobias as ab
from benchmarks.peers import MissingPeerError, require

HERE = Path(__file__).resolve().parent
# Estimates are compared in standard errors, and the rest relatively. R's defaults stop this near.
TOLERANCE = 1e-3
# Its R column leaves out the arguments, so it cannot be run.
SKETCHED = "likelihoodAsy"


class Row(NamedTuple):
    in_r: str
    in_python: str
    compared: str


def tables() -> Iterator[tuple[list[str], list[Row]]]:
    """The packages that each heading names, and the rows under it."""
    for section in (HERE.parent / "docs/from-r.md").read_text().split("\n## ")[1:]:
        heading, *lines = section.splitlines()
        cells = [line[2:-2].split(" | ") for line in lines if line.startswith("| ")][1:]
        rows = [Row(*(html.unescape(re.sub("`|</?code>", "", c)) for c in row)) for row in cells]
        if rows:
            yield re.split(", | and ", heading), rows


def data() -> pd.DataFrame:
    """Twenty groups of six rows, with a response of each kind."""
    rng, n = np.random.default_rng(0), 120
    g, x, z = np.arange(n) // 6, rng.normal(size=n), rng.normal(size=n)
    mean, effect = np.exp(1 + x / 4), rng.normal(size=20)[g]
    time = np.ceil(10 * rng.exponential(mean)) / 10
    columns = {
        "y": (rng.logistic(size=n) < x + effect).astype(int),
        "cost": rng.gamma(5, mean / 5),
        "count": rng.negative_binomial(3, 3 / (3 + mean)) * (rng.random(n) < 0.85),
        "choice": rng.choice(["a", "b", "c"], n),
        "grade": np.digitize(x + rng.logistic(size=n), [-1, 1]),
        "share": rng.beta(mean, 4),
        "time": np.minimum(time, 4),
        "event": (time < 4).astype(int),
        "score": x + effect + rng.normal(size=n),
        "v": rng.uniform(0.2, 1, n),
        "w": rng.integers(1, 4, n),
    }
    return pd.DataFrame({"g": g, "x": x, "z": z, **columns})


def loglik(theta: Any, y: Any, x: Any) -> Any:
    eta = theta[0] + theta[1] * x
    return y * eta - jnp.logaddexp(0, eta)


def in_r(packages: list[str], rows: list[Row], d: pd.DataFrame) -> list[list[np.ndarray]]:
    """Each row's values; or its coefficients, their errors and its further estimates."""
    for package in packages:
        require(package)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        d.to_csv(folder / "d.csv", index=False)
        (folder / "calls.txt").write_text("".join(f"{row.in_r}\n" for row in rows))
        subprocess.run(["Rscript", HERE / "from_r.R", *packages], cwd=folder, check=True)
        texts = [(folder / f"{number + 1}.txt").read_text() for number in range(len(rows))]
    return [[np.array(line.split(), float) for line in text.splitlines()] for text in texts]


def difference(ours: Any, theirs: list[np.ndarray], compared: str) -> float:
    if len(theirs) == 1:
        return np.max(np.abs(np.ravel(ours) - theirs[0])) / np.max(np.abs(theirs[0]))
    # The packages order their parameters differently, so estimates are paired by rank.
    coefficients, errors, further = theirs
    estimates, table = np.append(coefficients, further), ours.to_frame().sort_values("estimate")
    table = table.iloc[estimates.argsort().argsort()]
    assert len(table) == len(ours.coef)
    gaps = list((table.estimate - estimates) / table.se)
    if "errors" in compared:
        gaps += list(table.se[: len(errors)] / errors - 1)
    return np.max(np.abs(gaps))


def main(only: list[str]) -> None:
    d, differing = data(), 0
    names = {"ab": ab, "F": ab.families, "d": d, "new": d.head(3), "loglik": loglik}
    for packages, rows in tables():
        if only and not set(only) & set(packages):
            continue
        answers = [[]] * len(rows)
        if SKETCHED in packages:
            print(f"Skipped in R: the page only sketches the calls to {SKETCHED}.")
        else:
            try:
                answers = in_r(packages, rows, d)
            except MissingPeerError:
                print(f"Skipped in R: this table needs R with {', '.join(packages)}.")
        for row, theirs in zip(rows, answers, strict=True):
            ours = eval(row.in_python, names)
            if row is rows[0]:
                names["fit"] = ours
            if theirs:
                gap = difference(ours, theirs, row.compared)
                agrees = gap < TOLERANCE
                differing += not agrees
                print(f"  {gap:.0e}  {'' if agrees else 'DIFFERS: '}{row.in_r}", flush=True)
    if differing:
        sys.exit(f"{differing} rows differ from R.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", nargs="*", help="run only these packages' tables")
    main(parser.parse_args().packages)
