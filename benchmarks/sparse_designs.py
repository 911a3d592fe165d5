"""Mean bias reduction on small, sparse and separated designs: is each estimate the right root?

Run as `python -m benchmarks.sparse_designs [designs] [--limits]`. Each fit is checked against the
searches of `adjusted_scores.py`, which share no code with the library.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import autobias as ab
from benchmarks import adjusted_scores as by_hand

FAMILIES = {
    "logit": ab.families.Binomial(),
    "probit": ab.families.Binomial("probit"),
    "cloglog": ab.families.Binomial("cloglog"),
    "poisson": ab.families.Poisson(),
    "multinomial": ab.families.Multinomial(),
}
ROWS = 30
ROOT_STARTS, LIMIT_STARTS = 40, 400


def _column(rng: np.random.Generator, rows: int) -> np.ndarray:
    kinds = (
        rng.normal(size=rows),
        rng.standard_t(2, rows),
        rng.integers(0, 4, rows),
        rng.random(rows) < 0.5,
        np.arange(rows) == rng.integers(rows),
    )
    return kinds[rng.integers(len(kinds))].astype(float)


def design(seed: int, kind: str, covariates: int) -> pd.DataFrame:
    """From as few rows as coefficients up to 30, with effects from none to deterministic."""
    rng = np.random.default_rng(seed)
    while True:
        rows = rng.integers(max(covariates + 1, 3), rng.choice([10, ROWS]) + 1)
        x = np.column_stack([np.ones(rows), *(_column(rng, rows) for _ in range(covariates))])
        eta = x @ rng.normal(0, rng.choice([0, 1, 3, 100]), (covariates + 1, 3))
        if kind == "poisson":
            y = rng.poisson(np.exp(np.minimum(eta[:, 0] - rng.choice([0, 2]), 3)))
        else:
            y = np.argmax((eta + rng.gumbel(size=eta.shape))[:, : 2 + (kind == "multinomial")], 1)
        if np.linalg.matrix_rank(x) > covariates and (kind != "multinomial" or len(set(y)) == 3):
            break
    data = pd.DataFrame(x[:, 1:] * 10.0 ** rng.integers(-3, 4, covariates)).add_prefix("x")
    return data.assign(y=y)


def separated(seed: int) -> pd.DataFrame:
    """Binary responses that a plane separates, with 20 to 40 rows and 5 to 8 covariates."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rng.integers(20, 41), rng.integers(5, 9)))
    return pd.DataFrame(x).add_prefix("x").assign(y=(x @ rng.normal(size=x.shape[1]) > 0) * 1)


def problem_of(kind: str, data: pd.DataFrame) -> by_hand.Problem:
    x = np.column_stack([np.ones(len(data)), data.drop(columns="y")])
    return by_hand.Problem(kind, x, data["y"].to_numpy())


def root_trouble(kind: str, data: pd.DataFrame, fit: Any) -> str:
    """What is wrong with the estimate, if anything."""
    if not fit.converged:
        return f"failed: {fit.status}"
    problem, beta = problem_of(kind, data), np.asarray(fit.coef)
    at = by_hand.evaluate(problem, beta[None])
    if not (distance := by_hand.scoring_step(at)[1][0]) < 1e-5:
        return f"failed: {distance:.1e} se from a root"
    if kind in by_hand.PENALISED:
        starts = by_hand.starts_around(beta, np.asarray(fit.cov), ROOT_STARTS, 0)
        gain = by_hand.highest(problem, np.vstack([0 * beta, starts])) - at.penalised[0]
        return f"other root: its penalised log-likelihood is {gain:.2g} higher" * bool(gain > 1e-4)
    gap = by_hand.cautious_root(problem, 0 * beta) - beta
    distance = np.sqrt(gap @ at.information[0] @ gap)
    return f"other root: cautious scoring ends {distance:.2g} se away" * (not distance < 0.02)


def ratios_at_limits(data: pd.DataFrame, fit: Any, held: list[int] | None = None) -> np.ndarray:
    """The least penalised likelihood ratio found at each 95% profile limit of a logistic fit."""
    problem, beta, cov = problem_of("logit", data), np.asarray(fit.coef), np.asarray(fit.cov)
    top, held = by_hand.evaluate(problem, beta[None]).penalised[0], held or list(range(len(beta)))
    limits = np.asarray(fit.confint(method="profile", parameters=held))
    ratios = np.full(limits.shape, np.nan)
    for row, side in np.argwhere(np.isfinite(limits)):
        index = held[row]
        starts = by_hand.starts_around(beta, cov, LIMIT_STARTS, 2 * index + side)
        # Along the regression of the others on the one held, and straight across.
        gap = limits[row, side] - starts[:, index]
        starts[::2] += gap[::2, None] * cov[index] / cov[index, index]
        starts[:, index] = limits[row, side]
        ratios[row, side] = 2 * (top - by_hand.highest(problem, starts, index))
    return ratios


def ratio_trouble(kind: str, fit: Any) -> str:
    """A likelihood ratio should be offered just where the adjustment is a penalty's slope."""
    try:
        fit.test(fit.names[1], "lr")
    except ab.AutobiasError as error:
        return f"no ratio: {error}" * (kind in by_hand.PENALISED)
    return "false ratio: there is no penalty" * (kind not in by_hand.PENALISED)


def check_root(seed: int) -> Iterator[tuple[str, str]]:
    kind = list(FAMILIES)[seed % 5]
    data = design(seed, kind, (1, 3, 5)[seed % 3])
    yield kind, "designs"
    try:
        fit = ab.regress("y ~ .", data, FAMILIES[kind])
    except ab.AutobiasError as error:
        yield kind, f"failed: {error}"
        return
    yield kind, "separated" * bool(fit.separation)
    yield kind, root_trouble(kind, data, fit)
    yield kind, ratio_trouble(kind, fit)


def check_limits(seed: int) -> Iterator[tuple[str, str]]:
    data, critical = separated(seed), stats.chi2.ppf(0.95, 1)
    for ratio in ratios_at_limits(data, ab.regress("y ~ .", data, FAMILIES["logit"])).ravel():
        yield "logit", "limits"
        yield "logit", "failed: no limit" * bool(np.isnan(ratio))
        yield "logit", f"short: the ratio is {ratio:.3f}" * bool(ratio < critical - 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", type=int, nargs="?", default=100_000)
    parser.add_argument("--limits", action="store_true", help="check profile limits, not roots")
    asked, counts = parser.parse_args(), Counter[tuple[str, str]]()
    warnings.simplefilter("ignore")
    for seed in range(asked.designs):
        for kind, finding in (check_limits if asked.limits else check_root)(seed):
            if ":" in finding:
                print(f"seed {seed}, {kind}, {finding}", flush=True)
            if finding:
                counts[kind, finding.split(":")[0]] += 1
        if (seed + 1) % 5000 == 0 or seed + 1 == asked.designs:
            print(pd.Series(counts).unstack(fill_value=0), flush=True)


if __name__ == "__main__":
    main()
