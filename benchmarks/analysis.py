"""What exploring data costs, with start-up and compilation. Each row runs in new processes."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import autobias as ab
from benchmarks import peers, speed
from benchmarks.scale import logistic_regression
from benchmarks.speed import Row, duration
from benchmarks.timing import Timing, compilations, memory_maps, resident_megabytes, timed
from models import endometrial

HERE = Path(__file__).resolve().parent

_ANALYSIS = """
import numpy as np
import autobias as ab

kept = []
def shown(formula, data, family):
    fit = ab.regress(formula, data, family)
    print(fit.summary())
    kept.extend(zip(fit.coef, np.sqrt(np.diag(fit.cov))))
    return fit

endometrial, clotting = ab.datasets.endometrial(), ab.datasets.clotting()
quine = ab.datasets.quine()
full = shown("HG ~ NV + PI + EH", endometrial, ab.families.Binomial())
shown("HG ~ NV + EH", endometrial, ab.families.Binomial())
shown("HG ~ NV + PI + EH", endometrial.iloc[1:], ab.families.Binomial())
print(ab.bootstrap(full, replicates=999, key=0).summary())
shown("time ~ C(lot) * log(concentration)", clotting, ab.families.Gamma("log"))
shown("time ~ C(lot) + log(concentration)", clotting, ab.families.Gamma("log"))
shown("Days ~ Eth + Sex + Age + Lrn", quine, ab.families.NegativeBinomial())
shown("Days ~ Eth + Age", quine, ab.families.NegativeBinomial())
np.savetxt("ours.txt", kept)
"""

_STUDY = """
import jax.numpy as jnp
import numpy as np
import autobias as ab

y, x = np.load("y.npy"), np.load("x.npy")
fit = ab.fit(lambda b, y, x: y * (x @ b) - jnp.logaddexp(0, x @ b), y, x, init=np.zeros(4))
print(ab.study(fit.model, fit.params, x, methods="mean", replicates=2000, key=0))
np.savetxt("ours.txt", np.column_stack([fit.coef, fit.se]))
"""

_STUDY_BY_FIRTHMODELS = """
import sys
import numpy as np
from firthmodels import FirthLogisticRegression

y, x = np.load("y.npy"), np.load("x.npy")
def fit(y):
    return FirthLogisticRegression(backend=sys.argv[1], fit_intercept=False).fit(x, y)

truth = fit(y).coef_
fits = [fit(1.0 * y) for y in np.random.default_rng(0).logistic(size=(2000, len(y))) < x @ truth]
errors, se = np.array([f.coef_ for f in fits]) - truth, np.array([f.bse_ for f in fits])
print(errors.mean(axis=0), errors.std(axis=0), np.mean(np.abs(errors) < 1.96 * se, axis=0))
np.savetxt("peer.txt", truth)
"""

_GRID = """
import numpy as np
x = np.random.default_rng(0).standard_normal((400, 4))
x[:, 0] = 1
truths = [strength * np.array([0.5, 1, -0.5, 0]) for strength in (0, 0.5, 1, 1.5)]
sizes = 25, 50, 100, 200, 400
"""

_GRID_BY_US = """
import jax.numpy as jnp
import autobias as ab

def loglik(b, y, x):
    return y * (x @ b) - jnp.logaddexp(0, x @ b)

options = {"methods": "mean", "replicates": 2000, "key": 0}
grid = ab.study_grid(loglik, truths, lambda n: x[:n], n=sizes, **options)
print(grid.summary())
means = [(s.estimates["mean"].mean(0), s.estimates["mean"].std(0)) for s in grid.studies.values()]
np.savetxt("ours.txt", np.hstack(means).T)
"""

_GRID_BY_FIRTHMODELS = """
from firthmodels import FirthLogisticRegression

def fit(x, y):
    return FirthLogisticRegression(backend="numba", fit_intercept=False).fit(x, y)

rng, means = np.random.default_rng(0), []
for n in sizes:
    for truth in truths:
        samples = 1.0 * (rng.logistic(size=(2000, n)) < x[:n] @ truth)
        fits = [fit(x[:n], y) for y in samples]
        errors, se = np.array([f.coef_ for f in fits]) - truth, np.array([f.bse_ for f in fits])
        print(errors.mean(axis=0), errors.std(axis=0), np.mean(np.abs(errors) < 1.96 * se, axis=0))
        means.extend(truth + errors.mean(axis=0))
np.savetxt("peer.txt", means)
"""


def _run(folder: str, *command: str, cache: str = "0") -> None:
    environment = os.environ | {"PYTHONPATH": str(HERE.parent), "AUTOBIAS_CACHE": cache}
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(run.stderr)


def _script(folder: str, code: str, repeats: int, filled: bool = False) -> Timing:
    """The time of a whole process, whose cache is empty or was filled by the same script."""

    def run(cache: str | None) -> None:
        _run(folder, sys.executable, "-c", code, cache=cache or tempfile.mkdtemp(dir=folder))

    cache = tempfile.mkdtemp(dir=folder) if filled else None
    if filled:
        run(cache)
    return timed(partial(run, cache), repeats)


def _against(folder: str, ours: Timing, peer: Timing, name: str) -> Row:
    """The ratio of two scripts' times, once the estimates that they left are seen to agree."""
    speed.gap(np.loadtxt(f"{folder}/peer.txt"), *np.loadtxt(f"{folder}/ours.txt").T)
    ratio = f"{ours.seconds / peer.seconds:.3g}× the time"
    return speed.versus(ours, peer, name) | {"result": ratio}


def analysis_row(filled: bool, repeats: int) -> Row:
    """Seven regressions of three families and a bootstrap, with every summary printed."""
    peers.require("brglm2")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("endometrial", "clotting", "quine"):
            getattr(ab.datasets, name)().to_csv(f"{folder}/{name}.csv", index=False)
        theirs = timed(partial(_run, folder, "Rscript", str(HERE / "analysis.R")), repeats)
        return _against(folder, _script(folder, _ANALYSIS, repeats, filled), theirs, "brglm2")


def study_row(filled: bool, repeats: int) -> Row:
    """A fit and a study from it, against the faster of firthmodels' two back ends."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in zip("yx", endometrial.data(), strict=True):
            np.save(f"{folder}/{name}.npy", values)
        peer = partial(_run, folder, sys.executable, "-c", _STUDY_BY_FIRTHMODELS)
        both = [timed(partial(peer, backend), repeats) for backend in ("numba", "numpy")]
        theirs = min(both, key=lambda timing: timing.seconds)
        return _against(folder, _script(folder, _STUDY, repeats, filled), theirs, "firthmodels")


def grid_row(repeats: int) -> Row:
    """With an empty cache, and a filled one. The peer draws its own data, so only means agree."""
    with tempfile.TemporaryDirectory() as folder:
        theirs = timed(partial(_run, folder, sys.executable, "-c", _GRID + _GRID_BY_FIRTHMODELS))
        rows = [
            speed.versus(
                _script(folder, _GRID + _GRID_BY_US, repeats, filled), theirs, "firthmodels"
            )
            for filled in (False, True)
        ]
        mean, sd = np.loadtxt(f"{folder}/ours.txt").T
        if (abs(np.loadtxt(f"{folder}/peer.txt") - mean) > 5 * sd * np.sqrt(2 / 2000)).any():
            raise SystemExit("The means of the estimates differ by more than Monte Carlo error.")
    return {name: "; ".join(dict.fromkeys(row[name] for row in rows)) for name in rows[0]}


def _explore(fit_by: Callable[..., ab.Fit], profiled: str) -> None:
    """What is usually done with a model. `profiled` is a method that has a likelihood ratio."""
    fit, maximiser = fit_by(method="mean"), fit_by(method=profiled)
    maximiser.confint(method="profile")
    maximiser.test(fit.names[1], "lr")
    fit.test(fit.names[1], "wald")
    fit.test(fit.names[1], "score")
    ab.bootstrap(fit, replicates=999, key=0, progress=False)
    fit_by(method=ab.estimators.Jackknife(base="mean"))


def _variants_row(groups: list[tuple[list[Callable[..., ab.Fit]], str]]) -> Row:
    """What the other models of each group cost, once its first has been explored."""
    seconds, compiled = [], []
    for (first, *others), profiled in groups:
        _explore(first, profiled)
        for other in others:
            with compilations() as durations:
                seconds.append(timed(partial(_explore, other, profiled)).seconds)
            compiled.append(durations)
    count, spent = max(map(len, compiled)), max(map(sum, compiled))
    result = f"up to {count} compilations, {duration(spent)}" if count else "compiles nothing"
    return {"autobias": f"{duration(np.mean(seconds))} a model", "result": result}


# For each data set: a family, a formula, one with other terms, and the method to profile.
_REGRESSIONS = {
    "endometrial": (ab.families.Binomial(), "HG ~ NV + PI + EH", "HG ~ NV + EH", "mean"),
    "clotting": (
        ab.families.Gamma("log"),
        "time ~ C(lot) * log(concentration)",
        "time ~ C(lot) + log(concentration)",
        "ml",
    ),
    "quine": (
        ab.families.NegativeBinomial(),
        "Days ~ Eth + Sex + Age + Lrn",
        "Days ~ Eth + Age",
        "ml",
    ),
}


def family_row() -> Row:
    """Each of the analysis's families with fewer terms, and with a row fewer."""
    groups = []
    for name, (family, full, fewer, profiled) in _REGRESSIONS.items():
        data = getattr(ab.datasets, name)()
        variants = (full, data), (fewer, data), (full, data.iloc[1:])
        groups.append(([partial(ab.regress, *each, family) for each in variants], profiled))
    return _variants_row(groups)


def bare_row() -> Row:
    """The endometrial model without PI, and without its first row."""
    y, x = endometrial.data()
    variants = (y, x), (y, x[:, [0, 1, 3]]), (y[1:], x[1:])
    fits = [partial(ab.fit, endometrial.loglik, y, x, init=0 * x[0]) for y, x in variants]
    return _variants_row([(fits, "mean")])


def fit_row(n: int, p: int, by_formula: bool = False) -> Row:
    """One warm fit, against the faster of firthmodels' two back ends."""
    y, x = speed.logistic_data(n, p)
    count = 20 if n * p < 1e5 else 1
    call = logistic_regression(n, p) if by_formula else speed.logistic_fit(n, p)
    ours = speed.cold_and_warm(call, 3 * count)[0]
    both = [peers.firthmodels(np.tile(y, (count, 1)), x, name) for name in ("numba", "numpy")]
    theirs = min(both, key=lambda timing: timing.seconds)
    speed.gap(theirs.result, ours.result.coef, np.diag(ours.result.cov) ** 0.5)
    return speed.versus(ours, theirs._replace(seconds=theirs.seconds / count), "firthmodels")


def _bent_logistic(number: int) -> Callable[..., jax.Array]:
    """A model whose link is spelt by the digits of `number`, so that no two share a structure."""
    bends = (jnp.sin, jnp.tanh, jnp.arctan, jnp.arcsinh)

    def loglik(beta: jax.Array, y: jax.Array, x: jax.Array) -> jax.Array:
        eta = x @ beta
        for digit in np.base_repr(number, len(bends)).zfill(5):
            eta += bends[int(digit)](eta) / 10
        return y * eta - jnp.logaddexp(0, eta)

    return loglik


def models_row(models: int) -> Row:
    """The growth over the second half of the models, by when any cache should be full."""
    if sys.platform != "linux":
        return {"result": "skipped: it reads /proc"}
    y, x = speed.logistic_data(100, 3)
    users_own = jax.jit(lambda x: jnp.cos(x).sum())
    users_own(x)

    def fit_all(numbers: range) -> np.ndarray:
        for number in numbers:
            if not ab.fit(_bent_logistic(number), y, x, init=np.zeros(3)).converged:
                raise SystemExit(f"Model {number} did not converge.")
        return np.array([resident_megabytes(), memory_maps()])

    first, second = (
        timed(partial(fit_all, half)) for half in (range(models // 2), range(models // 2, models))
    )
    with compilations() as again:
        users_own(x)
    megabytes, maps = second.result - first.result
    return {
        "autobias": f"{duration((first.seconds + second.seconds) / models)} a model",
        "result": f"{megabytes:+,.0f} MB and {maps:+,.0f} maps after model {models // 2}; "
        f"other caches {'cleared' if again else 'kept'}",
    }


class Work(NamedTuple):
    """A row's target, and its measurements, each for a process of its own."""

    target: str
    parts: list[Callable[[], Row]]


def table(models: int, repeats: int) -> dict[str, Work]:
    sizes = (1000, 5), (1000, 50), (100_000, 50)
    return {
        "the analysis, empty cache": Work("at most 1×", [partial(analysis_row, False, repeats)]),
        "the analysis, cache filled": Work("at most 0.6×", [partial(analysis_row, True, repeats)]),
        "other rows or terms, a family": Work("compiles nothing", [family_row]),
        "other rows or terms, a bare log-likelihood": Work(
            "compiles at most its linear part, about 0.1 s", [bare_row]
        ),
        "one warm logistic fit, 1,000×5; 1,000×50; 100,000×50": Work(
            "0.5×; 1×; 1.2× as fast", [partial(fit_row, *size) for size in sizes]
        ),
        "one warm logistic regression from a formula, 1,000×5": Work(
            "0.25× as fast", [partial(fit_row, *sizes[0], by_formula=True)]
        ),
        "a study of 2,000 replicates, new process, cache empty; filled": Work(
            "", [partial(study_row, filled, repeats) for filled in (False, True)]
        ),
        "a grid of 5 sizes, 4 truths and 2,000 replicates, cache empty; filled": Work(
            "5×; 12× as fast", [partial(grid_row, repeats)]
        ),
        f"{models} different models in one process": Work(
            "bounded memory and maps; other caches kept", [partial(models_row, models)]
        ),
    }


def main() -> None:
    parser = speed.row_parser(__doc__)
    parser.add_argument("--models", type=int, default=500, help="how many different models to fit")
    parser.add_argument("--repeats", type=int, default=3, help="time each script this many times")
    arguments = parser.parse_args()
    if arguments.models < 2 or arguments.repeats < 1:
        parser.error("--models must be at least 2, and --repeats at least 1")
    works = table(arguments.models, arguments.repeats)
    if arguments.row:
        name, _, part = arguments.row.rpartition("#")
        speed.report(works[name].parts[int(part)])
        return
    options = f"--models={arguments.models}", f"--repeats={arguments.repeats}"
    measured, rows = ["autobias", "peer", "result"], []
    for name in speed.selected(works, arguments.words):
        parts = [
            speed.in_new_process("benchmarks.analysis", f"--row={name}#{part}", *options)
            for part in range(len(works[name].parts))
        ]
        cells = ["; ".join(part.get(column, "") for part in parts) for column in measured]
        rows.append([name, *cells, works[name].target])
    print(speed.machine())
    print(pd.DataFrame(rows, columns=["work", *measured, "target"]).to_string(index=False))


if __name__ == "__main__":
    main()
