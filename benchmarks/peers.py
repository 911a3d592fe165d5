"""The peers, each by its fastest call that reaches the answer, looped over data sets."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import Timing, timed


class MissingPeerError(Exception):
    """The peer is not installed."""


def firthmodels(
    responses: np.ndarray, x: np.ndarray, backend: str = "numba", profile: bool = False
) -> Timing:
    """Firth's logistic estimates, or their profile limits, with compilation left out."""
    from firthmodels import FirthLogisticRegression

    def fit(y: np.ndarray) -> np.ndarray:
        found = FirthLogisticRegression(backend=backend, fit_intercept=False).fit(x, y)
        return found.conf_int(method="pl") if profile else found.coef_

    with warnings.catch_warnings(action="ignore"):
        fit(responses[0])
        return timed(lambda: np.array([fit(y) for y in responses]), 3)


def firthmodels_cox(x: np.ndarray, time: np.ndarray, event: np.ndarray, repeats: int) -> Timing:
    """Firth's Cox estimates, by the faster of the two backends."""
    from firthmodels import FirthCoxPH

    def by(backend: str) -> Timing:
        return timed(lambda: FirthCoxPH(backend=backend).fit(x, (event, time)).coef_, repeats)

    return min(map(by, ("numba", "numpy")), key=lambda timing: timing.seconds)


def beta_model(responses: np.ndarray, x: np.ndarray) -> Timing:
    """statsmodels' ML beta regression, by Newton's method. Its default, BFGS, is slower."""
    from statsmodels.othermod.betareg import BetaModel

    def fit(y: np.ndarray) -> np.ndarray:
        found = BetaModel(y, x).fit(method="newton", disp=0).params
        return np.append(found[:-1], np.exp(found[-1]))

    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: np.array([fit(y) for y in responses]), 3)


# The gamma fit takes no formula. brnb has no such entry.
GAMMA_IN_R = """
family <- Gamma("log"); control <- brglm2::brglmControl(type = "AS_mean")
fit <- function(y) brglm2::brglmFit(x, y, start = truth, family = family, control = control)
"""
NEGATIVE_BINOMIAL_IN_R = """
fit <- function(y) {
  brglm2::brnb(y ~ x - 1, start = truth, transformation = "identity", type = "AS_mean")
}
"""
_LOOP_IN_R = """
x <- as.matrix(read.table("x")); responses <- as.matrix(read.table("y")); truth <- scan("truth")
estimate <- function(y) with(fit(y), c(coefficients[seq_len(ncol(x))], dispersion))
for (i in seq_len(warm_up)) estimate(responses[i, ])
time <- system.time(estimates <- t(apply(responses, 1, estimate)))
"""
_REPORT_IN_R = """
write.table(estimates, "estimates", row.names = FALSE, col.names = FALSE)
cat(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]])
"""


def _in_r(code: str, folder: Path) -> Timing:
    """Run code that leaves its `estimates` and their `time`."""
    (folder / "fit.R").write_text(code + _REPORT_IN_R)
    run = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, check=True)
    wall, cpu = map(float, run.stdout.split())
    return Timing(np.loadtxt(folder / "estimates"), wall, cpu / wall)


def require(package: str) -> None:
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise MissingPeerError(f"R with {package} is not installed (Debian: r-cran-{package})")


def brglm2(
    fit: str, responses: np.ndarray, x: np.ndarray, truth: np.ndarray, warm_up: int = 5
) -> Timing:
    """R code that defines `fit(y)`, started at the truth and timed inside R."""
    require("brglm2")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, values in (("x", x), ("y", responses), ("truth", truth)):
            np.savetxt(folder / file, values)
        return _in_r(f"warm_up <- {warm_up}{fit}{_LOOP_IN_R}", folder)


_GLMER = """
suppressMessages(library(lme4)); data <- read.csv("data"); responses <- as.matrix(read.table("y"))
estimate <- function(y) {{
  data$y <- y
  fit <- suppressMessages(suppressWarnings(glmer({formula}, data, binomial, nAGQ = {nodes})))
  c(fixef(fit), getME(fit, "theta")^2)
}}
invisible(estimate(responses[1, ]))
time <- system.time(estimates <- t(apply(responses, 1, estimate)))
"""


def glmer(formula: str, data: pd.DataFrame, responses: np.ndarray, nodes: int) -> Timing:
    """lme4's ML estimates, with each row of `responses` as `y`."""
    require("lme4")
    with tempfile.TemporaryDirectory() as name:
        data.to_csv(Path(name) / "data", index=False)
        np.savetxt(Path(name) / "y", responses)
        return _in_r(_GLMER.format(formula=formula, nodes=nodes), Path(name))
