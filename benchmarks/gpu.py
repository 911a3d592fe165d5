"""Studies, a bootstrap and a scan on JAX's accelerator, beside this machine's CPU.

It stops if their results differ. It needs no peer, and without an accelerator it times the CPU.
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
import jax.numpy as jnp
import numpy as np
import pandas as pd

import autobias as ab
from benchmarks import scans
from benchmarks.speed import Row, duration
from benchmarks.timing import compilations, timed
from models import endometrial, gasoline

# A size is left out if the one before it suggests that it would take more seconds than this.
LONGEST = 12
# In standard errors: ten times the solver's tolerance, and a hundred times for a profile's limits.
ALLOWED = {"float64": 1e-5, "float32": 1e-2}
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


def weibull(theta: dict[str, Any], y: Any, x: dict[str, Any]) -> Any:
    log_hazard = theta["shape"] * (jnp.log(y) - x["z"] @ theta["beta"])
    event = jnp.log(theta["shape"] / y) + log_hazard
    return jnp.where(y < x["limit"], event, 0.0) - jnp.exp(log_hazard)


def censored_study() -> Work:
    """Censoring times that differ by row leave no shortcut."""
    support = ab.support.censored(ab.support.positive, upper=lambda x: x["limit"])
    design = np.column_stack([np.ones(40), np.tile([-1.0, 0.0, 0.5, 1.0], 10)])
    x = {"z": design, "limit": np.linspace(1, 3, 40)}
    return study(ab.Model(weibull, support), {"beta": np.array([0.0, 0.5]), "shape": 1.5}, x)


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


WORK: dict[str, Callable[[], Work]] = {
    "logistic study": lambda: study(fitted(endometrial)),
    "beta study": lambda: study(fitted(gasoline)),
    "censored Weibull study": censored_study,
    "logistic study, profile": lambda: study(fitted(endometrial), intervals=("profile",)),
    "logistic bootstrap": bootstrap,
    "scan, 5,000 rows": scan,
}


def gap(found: Found, reference: Found) -> float:
    """The largest difference in standard errors, in the fits that the reference has."""
    found = Found(*(part[: len(reference.values)] for part in found))
    if not np.array_equal(found.converged, reference.converged):
        return np.inf
    gaps = abs(found.values - reference.values) / reference.se
    is_same = (found.values == reference.values) | np.isnan(found.values) & np.isnan(
        reference.values
    )
    return float(np.nan_to_num(np.where(is_same, 0, gaps), nan=np.inf).max())


def warm_seconds(call: Callable[[], Any]) -> float:
    """The time of a call that compiles nothing, or the best of three if they are short."""
    with compilations() as compiled:
        seconds = timed(call).seconds
    return (
        min(seconds, timed(call, 1 + (seconds < 1)).seconds) if compiled or seconds < 1 else seconds
    )


def measure(name: str, sizes: list[int]) -> dict[tuple[str, str], Row]:
    """A row for each device. The CPU is checked against a short run, which is not compiled."""
    work, rows = WORK[name](), {}
    reference = work(sizes[0] // 100, "cpu")()
    for device in dict.fromkeys(["cpu", jax.default_backend()]):
        first = timed(partial(work, sizes[0], device))
        worst, reference = gap(first.result(), reference), first.result()
        if not worst <= ALLOWED[PRECISION] * (10 if "profile" in name else 1):
            raise SystemExit(f"{name} on the {device}: off by {worst:.1e} standard errors.")
        row, seconds = {"gap, se": f"{worst:.0e}", "first call": duration(first.seconds)}, [0.0]
        for size in sizes:
            # Tenfold what grew last; at first, half of the time is taken to be set-up.
            growth = seconds[-1] - seconds[-2] if len(seconds) > 2 else seconds[-1] / 2
            if seconds[-1] + 10 * growth > LONGEST:
                break
            seconds.append(warm_seconds(partial(work, size, device)))
            row[f"{size:,}"] = duration(seconds[-1])
        rows[name, device] = row
        print(name, device, row, file=sys.stderr, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose name has one of these")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**4, 10**5, 10**6, 10**7])
    parser.add_argument("--here", action="store_true", help="only in this process's precision")
    arguments = parser.parse_args()
    if not arguments.here:
        for is_double in "10":
            with tempfile.TemporaryDirectory() as cache:
                settings = {"JAX_ENABLE_X64": is_double, "AUTOBIAS_CACHE": cache}
                command = [sys.executable, "-m", "benchmarks.gpu", *sys.argv[1:], "--here"]
                subprocess.run(command, env=os.environ | settings, check=True)
        return
    names = [name for name in WORK if any(word in name for word in arguments.words or [""])]
    rows = {key: row for name in names for key, row in measure(name, arguments.sizes).items()}
    kind = jax.local_devices()[0].device_kind
    print(f"\n{PRECISION}: JAX {jax.__version__}, {kind}, {os.cpu_count()} cores")
    print(pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows)).fillna("").to_string())


if __name__ == "__main__":
    main()
