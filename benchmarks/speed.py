"""autobias beside its peers, from bare log-likelihoods. Each row runs in a process of its own."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import autobias as ab
from benchmarks import peers
from benchmarks.timing import Timing, peak_megabytes, timed
from models import clotting, endometrial, gasoline, quine

Row = dict[str, str]
USUAL, REPLICATES, PEER_REPLICATES = 2000, 50_000, 300


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def versus(ours: Timing, peer: Timing, name: str) -> Row:
    return {
        "autobias": duration(ours.seconds),
        "peer": f"{duration(peer.seconds)} {name}",
        "result": f"{peer.seconds / ours.seconds:.3g}× as fast",
        "cores": f"{ours.cores:.1f} : {peer.cores:.1f}",
    }


def gap(theirs: np.ndarray, ours: np.ndarray, se: np.ndarray) -> Row:
    """The largest difference in standard errors. The peers stop at looser tolerances."""
    gaps = np.max(np.abs(theirs - ours) / se, axis=-1)
    if not np.mean(gaps < 1e-2) > 0.98:
        raise SystemExit(f"The answers differ, by {np.median(gaps):.1e} standard errors.")
    return {"gap, se": f"{np.max(gaps):.0e}"}


def cold_and_warm(call: Callable[[], Any], repeats: int = 3) -> tuple[Timing, Row]:
    cold, warm = timed(call), timed(call, repeats)
    compilation = duration(max(cold.seconds - warm.seconds, 0))
    return warm, {"compilation": compilation, "peak": f"{peak_megabytes():,.0f} MB"}


def for_each(timing: Timing, replicates: int) -> Timing:
    return timing._replace(seconds=timing.seconds / replicates)


def study_row(
    model: Any,
    peer: Callable[..., Timing],
    name: str,
    peer_method: str = "mean",
    intervals: tuple[str, ...] = ("wald",),
    replicates: int = REPLICATES,
    target: str = "",
    rounds: int = 1,
) -> Row:
    """The time for each replicate of a mean-bias-reduced study, with its simulation.

    The two take turns for so many `rounds`, and that with the median ratio is shown.
    """
    y, x = model.data()
    fit = ab.fit(getattr(model, "MODEL", model.loglik), y, x, init=model.INIT, method=peer_method)
    study = partial(ab.study, fit.model, fit.params, x, key=0, progress=False, intervals=intervals)
    study = partial(study, replicates=replicates)
    call = partial(study, methods="mean")
    ours, costs = cold_and_warm(call, 1)
    if not ours.result.converged["mean"].all():
        raise SystemExit("Some replicates failed.")
    responses = ab.simulate(fit.model, fit.params, x, replicates=PEER_REPLICATES, key=0)
    repeats = 1 if replicates > 10_000 else 3
    pairs = [
        (timed(call, repeats), peer(np.asarray(responses), x, fit.coef)) for _ in range(rounds)
    ]
    ours, theirs = sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[rounds // 2]
    same = ours.result if peer_method == "mean" else study(methods="ml")
    found, se = (part[peer_method][:PEER_REPLICATES] for part in (same.estimates, same.se))
    if "profile" in intervals:
        found, se = same.limits["mean"]["profile"][:PEER_REPLICATES, :, 0], se[..., None]
    each = for_each(ours, replicates)
    row = versus(each, for_each(theirs, PEER_REPLICATES), name)
    row["on one core"] = duration(each.seconds * each.cores)
    return row | {"target": target} | gap(theirs.result, found, se) | costs


def weibull(theta: dict[str, Any], y: Any, x: Any, limit: Any) -> Any:
    log_hazard = theta["shape"] * (jnp.log(y) - x @ theta["beta"])
    event = jnp.log(theta["shape"]) - jnp.log(y) + log_hazard
    return jnp.where(y < limit, event, 0.0) - jnp.exp(log_hazard)


def censored_by_row() -> tuple[ab.Model, dict[str, Any], dict[str, np.ndarray]]:
    """A Weibull model, its truth and its design. Censoring times by row leave no shortcut."""
    support = ab.support.censored(ab.support.positive, upper=lambda x: x["limit"])
    model = ab.Model(lambda theta, y, x: weibull(theta, y, x["z"], x["limit"]), support)
    design = np.column_stack([np.ones(40), np.tile([-1.0, 0.0, 0.5, 1.0], 10)])
    x = {"z": design, "limit": np.linspace(1, 3, 40)}
    return model, {"beta": np.array([0.0, 0.5]), "shape": 1.5}, x


def censoring_row() -> Row:
    """Against the same study with one censoring time. No two rows share their covariates."""
    model, truth, x = censored_by_row()
    x["z"][:, 1] = np.linspace(-1, 1, len(x["z"]))
    support = ab.support.censored(ab.support.positive, upper=2.0)
    with_one = ab.Model(lambda theta, y, x: weibull(theta, y, x, 2.0), support)
    study = partial(ab.study, methods="mean", replicates=USUAL, key=0, progress=False)
    ours, costs = cold_and_warm(partial(study, model, truth, x))
    other = cold_and_warm(partial(study, with_one, truth, x["z"]))[0]
    row = versus(for_each(ours, USUAL), for_each(other, USUAL), "with one time")
    ratio = f"{ours.seconds / other.seconds:.3g}× the time"
    return row | {"result": ratio, "target": "at most 3×"} | costs


def logistic_data(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    x[:, 0] = 1
    return 1.0 * (rng.logistic(size=n) < x @ rng.standard_normal(p) / np.sqrt(p)), x


def logistic_fit(n: int, p: int) -> Callable[[], ab.Fit]:
    return partial(ab.fit, endometrial.loglik, *logistic_data(n, p), init=np.zeros(p))


def replicates_row() -> Row:
    """Endometrial studies."""
    y, x = endometrial.data()
    fit = ab.fit(endometrial.loglik, y, x, init=endometrial.INIT)
    study = partial(ab.study, fit.model, fit.params, x, methods="mean", key=0, progress=False)
    small = cold_and_warm(lambda: study(replicates=100_000).replicates)[0]
    before = peak_megabytes()
    large = timed(lambda: study(replicates=1_000_000).replicates, 2)
    # Estimates, standard errors, status and counts of refits.
    results = 900_000 * (4 * 8 * 2 + 4 + 4 * 4 + 1) / 1e6
    growth = f"+{peak_megabytes() - before:.0f} MB, results +{results:.0f} MB"
    ratio = f"{large.seconds / small.seconds:.3g}× the time"
    return {"autobias": duration(large.seconds), "result": ratio, "peak": growth}


def logistic_row(**options: Any) -> Row:
    return study_row(endometrial, lambda y, x, _: peers.firthmodels(y, x), "firthmodels", **options)


def beta_row(**options: Any) -> Row:
    name = "BetaModel, ML"
    return study_row(gasoline, lambda y, x, _: peers.beta_model(y, x), name, "ml", **options)


ROWS: dict[str, Callable[[], Row]] = {
    **{
        f"{name} study of {count:,}, each replicate": partial(
            row, replicates=count, target=f"{80 if count == REPLICATES else times}×", rounds=5
        )
        for name, row, times in (("endometrial", logistic_row, 25), ("gasoline", beta_row, 30))
        for count in (1000, USUAL, 5000, REPLICATES)
    },
    "clotting study of 50,000, each replicate": partial(
        study_row, clotting, partial(peers.brglm2, peers.GAMMA_IN_R), "brglm2"
    ),
    "quine study of 50,000, each replicate": partial(
        study_row, quine, partial(peers.brglm2, peers.NEGATIVE_BINOMIAL_IN_R), "brnb"
    ),
    "endometrial study of 2,000 with profile intervals": partial(
        study_row,
        endometrial,
        lambda y, x, _: peers.firthmodels(y, x, profile=True),
        "firthmodels",
        intervals=("profile",),
        replicates=USUAL,
        target="12×",
        rounds=5,
    ),
    "Weibull study of 2,000, censoring times by row": censoring_row,
    "replicates, 100,000 to 1,000,000": replicates_row,
}


def row_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("words", nargs="*", help="run only the rows whose name has one of these")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    return parser


def selected(names: Iterable[str], words: list[str]) -> Iterator[str]:
    for name in names:
        if any(word in name for word in words or [""]):
            print(f"{name} ...", file=sys.stderr)
            yield name


def report(measure: Callable[[], Row]) -> None:
    """Print a row for `in_new_process` to read."""
    try:
        print(json.dumps(measure()))
    except peers.MissingPeerError as error:
        print(json.dumps({"result": f"skipped: {error}"}))


def in_new_process(module: str, *arguments: str) -> Row:
    """The row that a module reports, with no kernels left by earlier runs."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", module, *arguments]
        environment = os.environ | {"AUTOBIAS_CACHE": cache}
        output = subprocess.run(command, stdout=subprocess.PIPE, env=environment, check=True).stdout
    return json.loads(output.splitlines()[-1])


def machine() -> str:
    return f"JAX {jax.__version__} on {jax.local_devices()}, {os.cpu_count()} cores, float64"


def run_rows(module: str, description: str | None, rows: dict[str, Callable[[], Row]]) -> None:
    """Print the table of the rows that the command line selects."""
    arguments = row_parser(description).parse_args()
    if arguments.row:
        report(rows[arguments.row])
        return
    found = {
        name: in_new_process(module, "--row", name) for name in selected(rows, arguments.words)
    }
    print(machine())
    print(pd.DataFrame.from_dict(found, orient="index").reindex(list(found)).fillna("").to_string())


if __name__ == "__main__":
    run_rows("benchmarks.speed", __doc__, ROWS)
