"""The peers, each by its fastest call that reaches the answer, looped over data sets."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.timing import Timing, timed


class MissingPeerError(Exception):
    """The peer is not installed."""


def firthmodels(responses: np.ndarray, x: np.ndarray, backend: str = "numba") -> Timing:
    """Firth's logistic regression, with compilation left out."""
    from firthmodels import FirthLogisticRegression

    def fit(y: np.ndarray) -> np.ndarray:
        return FirthLogisticRegression(backend=backend, fit_intercept=False).fit(x, y).coef_

    with warnings.catch_warnings(action="ignore"):
        fit(responses[0])
        return timed(lambda: np.array([fit(y) for y in responses]), 3)


def beta_model(responses: np.ndarray, x: np.ndarray) -> Timing:
    """statsmodels' ML beta regression, by Newton's method. Its default, BFGS, is slower."""
    from statsmodels.othermod.betareg import BetaModel

    def fit(y: np.ndarray) -> np.ndarray:
        found = BetaModel(y, x).fit(method="newton", disp=0).params
        return np.append(found[:-1], np.exp(found[-1]))

    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: np.array([fit(y) for y in responses]), 3)


_GAMMA_IN_R = """
x <- as.matrix(read.table("x")); responses <- as.matrix(read.table("y")); truth <- scan("truth")
family <- Gamma("log"); control <- brglm2::brglmControl(type = "AS_mean")
fit <- function(y) {
  found <- brglm2::brglmFit(x, y, start = truth, family = family, control = control)
  c(found$coefficients, found$dispersion)
}
invisible(apply(responses[1:5, ], 1, fit))
time <- system.time(estimates <- t(apply(responses, 1, fit)))
write.table(estimates, "estimates", row.names = FALSE, col.names = FALSE)
cat(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]])
"""


def require_brglm2() -> None:
    probe = ["Rscript", "-e", "library(brglm2)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise MissingPeerError("R with brglm2 is not installed (Debian: r-cran-brglm2)")


def brglm2_gamma(responses: np.ndarray, x: np.ndarray, truth: np.ndarray) -> Timing:
    """brglm2's fitting function, from the truth and with no formula, timed inside R."""
    require_brglm2()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, values in (("x", x), ("y", responses), ("truth", truth)):
            np.savetxt(folder / file, values)
        (folder / "fit.R").write_text(_GAMMA_IN_R)
        run = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, check=True)
        wall, cpu = map(float, run.stdout.split())
        return Timing(np.loadtxt(folder / "estimates"), wall, cpu / wall)
