"""Studies, a bootstrap and a scan on JAX's accelerator, beside this machine's CPU.

It fails if their results differ. It needs no peer, and without an accelerator it times the CPU.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import autobias as ab
from autobias.tracing import compiling
from benchmarks import scans, speed
from benchmarks.speed import Row, duration
from benchmarks.timing import Timing, compilations, timed
from models import endometrial, gasoline

# In standard errors, and ten times as much for a profile's limits. In float32, rounding may stop
# each of two solvers a hundredth short of the root.
ALLOWED = {"float64": 1e-5, "float32": 2e-2}
PRECISION = "float64" if jax.enable_x64.value else "float32"


class Found(NamedTuple):
    """Estimates or limits, their standard errors, and which fits converged."""

    values: np.ndarray
    se: np.ndarray
    converged: np.ndarray


# Given a size and a device, does the work and gives what reads its results.
Work = Callable[[int, str], Callable[[], Found]]


def study(*design: Any, intervals: tuple[str, ...] = ("wald",)) -> Work:
    def read(found: ab.Study) -> Found:
        values, se = found.estimates["mean"][..., None], found.se["mean"][..., None]
        if "profile" in intervals:
            values = np.concatenate([values, found.limits["mean"]["profile"][:, :, 0]], -1)
        return Found(values, se, found.converged["mean"])

    run = partial(ab.study, *design, methods="mean", key=0, intervals=intervals, progress=False)
    return lambda size, device: partial(read, run(replicates=size, device=device))


def fitted(model: Any) -> ab.Fit:
    return ab.fit(model.loglik, *model.data(), init=model.INIT)


def bootstrap() -> Work:
    def read(found: Any) -> Found:
        return Found(np.asarray(found.estimates), np.asarray(found.se), found.converged)

    run = partial(ab.bootstrap, fitted(endometrial), key=0, progress=False)
    return lambda size, device: partial(read, run(replicates=size, device=device))


def scan() -> Work:
    """The columns repeat after the first thousand, which saves memory and no work."""
    data, genotypes = scans.cohort(5000, 1000)
    call = f"y ~ {' + '.join(scans.COVARIATES)}", data, ab.families.Binomial()

    def read(found: Any) -> Found:
        estimate, se = found.to_frame()[["estimate", "se"]].to_numpy().T
        return Found(estimate, se, np.isfinite(estimate))

    def run(size: int, device: str) -> Callable[[], Found]:
        columns = (genotypes[:, : size - start] for start in range(0, size, 1000))
        found = ab.scan(*call, columns=columns, test="wald", progress=False, device=device)
        return partial(read, found)

    return run


class Case(NamedTuple):
    """Some work, and its largest size on each kind of device, which bounds the whole run's time."""

    make: Callable[[], Work]
    on_cpu: int
    on_accelerator: int


CASES = {
    "logistic study": Case(lambda: study(fitted(endometrial)), 10**6, 10**7),
    "beta study": Case(lambda: study(fitted(gasoline)), 10**5, 10**7),
    "censored Weibull study": Case(lambda: study(*speed.censored_by_row()), 10**4, 10**6),
    "logistic study, profile": Case(
        lambda: study(fitted(endometrial), intervals=("profile",)), 10**4, 10**5
    ),
}
if PRECISION == "float64":
    CASES["logistic bootstrap"] = Case(bootstrap, 10**5, 10**6)
    CASES["scan, 5,000 rows"] = Case(scan, 10**4, 10**5)


def gaps(found: Found, reference: Found) -> np.ndarray:
    """The largest difference in standard errors in each fit that the reference has."""
    values, _, converged = (part[: len(reference.values)] for part in found)
    with np.errstate(invalid="ignore"):
        apart = np.nan_to_num(abs(values - reference.values) / reference.se, nan=np.inf)
    is_same = (values == reference.values) | np.isnan(values) & np.isnan(reference.values)
    worst = np.where(is_same, 0, apart).reshape(len(values), -1).max(1)
    return np.where(converged == reference.converged, worst, np.inf)


def first_and_warm(call: Callable[[], Any]) -> tuple[Timing, float]:
    """A call is repeated if it was short, or spent over a twentieth of its time in compiling."""
    with compilations() as compiled:
        first = timed(call)
    if first.seconds > 2 and sum(compiled) < first.seconds / 20:
        return first, first.seconds
    again = timed(call).seconds
    return first, min(again, timed(call).seconds) if again < 1 else again


def measure(name: str, sizes: list[int]) -> dict[tuple[str, str], Row]:
    """A row for each device, whose longest run is checked against the last device's.

    The CPU is checked against a short run, which is not compiled.
    """
    case, rows = CASES[name], {}
    work, allowed = case.make(), ALLOWED[PRECISION] * (10 if "profile" in name else 1)
    reference = work(max(2, sizes[0] // 100), "cpu")()
    for device in dict.fromkeys(["cpu", jax.default_backend()]):
        longest, warm = first_and_warm(partial(work, sizes[0], device))
        row = {"first call": duration(longest.seconds)}
        compiling.forget()
        row["from disk"] = duration(timed(partial(work, sizes[0], device)).seconds)
        row[f"{sizes[0]:,}"] = duration(warm)
        for size in sizes[1:]:
            if size <= (case.on_cpu if device == "cpu" else case.on_accelerator):
                longest, warm = first_and_warm(partial(work, size, device))
                row[f"{size:,}"] = duration(warm)
        found = longest.result()
        apart, reference = gaps(found, reference), found
        row |= {"compared": f"{len(apart):,}", "gap, se": f"{apart.max():.0e}"}
        rows[name, device] = row | {"differ": str(np.sum(apart > allowed))}
        print(name, device, *rows[name, device].values(), sep=", ", file=sys.stderr, flush=True)
    return rows


def in_each_precision() -> int:
    """Each has a process of its own, with no kernels left by earlier runs."""
    command, statuses = [sys.executable, "-m", "benchmarks.gpu", *sys.argv[1:], "--here"], []
    for is_double in "10":
        with tempfile.TemporaryDirectory() as cache:
            settings = {"JAX_ENABLE_X64": is_double, "AUTOBIAS_CACHE": cache}
            statuses.append(subprocess.run(command, env=os.environ | settings).returncode)
    return int(any(statuses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose name has one of these")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**4, 10**5, 10**6, 10**7])
    parser.add_argument("--here", action="store_true", help="only in this process's precision")
    arguments = parser.parse_args()
    if not arguments.here:
        raise SystemExit(in_each_precision())
    names = [name for name in CASES if any(word in name for word in arguments.words or [""])]
    rows = {key: row for name in names for key, row in measure(name, arguments.sizes).items()}
    if rows:
        kind = jax.local_devices()[0].device_kind
        print(f"\n{PRECISION}: JAX {jax.__version__}, {kind}, {os.cpu_count()} cores")
        print(pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows)).fillna("").to_string())
    if any(row["differ"] != "0" for row in rows.values()):
        raise SystemExit("Some results differ by more than the solver's tolerance allows.")


if __name__ == "__main__":
    main()
