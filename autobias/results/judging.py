"""Runs one test on one fit, and words its notes and its failures."""

import numpy as np

from autobias.core.arrays import take
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Limits
from autobias.inference import adjusted, higher_order, tests, zeros
from autobias.inference.cases import Cases, Located
from autobias.inference.targets import Target
from autobias.likelihood.parameters import Layout
from autobias.results.hypothesis import HypothesisTest

_TITLES = {
    "wald": "Wald test",
    "score": "Score test",
    "lr": "Likelihood ratio test",
    "bartlett": "Likelihood ratio test with a bootstrap Bartlett correction",
    "lawley": "Likelihood ratio test with Lawley's Bartlett correction",
    "rstar": "Modified likelihood root test (r*)",
}
# A limit is in doubt where Monte Carlo error moves the statistic's root by more than this.
_NOTICEABLE = 0.01
_IMMODERATE = (
    f"Lawley's factor is outside {adjusted.MODERATE[0]:g} to {adjusted.MODERATE[1]:g} here, so its "
    'expansion is in doubt. Compare the result with that of "rstar" or "bartlett".'
)
_AT_THE_EDGE = (
    "The hypothesis is on the edge of the parameter space, so this p-value is too large. For a "
    "single variance the one-sided test gives the right one, which is half as large."
)
_NOT_AT_THE_EDGE = (
    "The hypothesis is on the edge of the parameter space, and the fits near it did not converge. "
    "A variance of zero has covariances of zero, so test it in a list with those; or compare the "
    "log-likelihood with that of the smaller model."
)


def run_test(
    case: Cases | Located,
    layout: Layout,
    label: str,
    target: Target,
    method: str,
    alternative: str,
    replicates: int,
) -> HypothesisTest:
    """Test `target` = 0 on one fit, whose estimator has this `label`."""
    df = tests.check_restrictions(case, target, case.found.phi[0])
    tests.check_method(method, target, alternative)
    notes = []
    if isinstance(case, Located):
        found = tests.wald(case, target)
    elif method in ("lr", "score") and zeros.is_on_bound(case, target, case.estimates[0]):
        found = zeros.from_inside(case, method, target)
        if np.isnan(found.statistic[0]):
            raise AutobiasError(_NOT_AT_THE_EDGE)
        notes += [_AT_THE_EDGE] * (method == "lr" and alternative == "two-sided")
    else:
        found = tests.statistics(case, method, target, replicates)
    if np.isnan(found.statistic[0]):
        raise AutobiasError(_why_no_statistic(case, layout, method))
    if alternative != "two-sided":
        notes.append(f"One-sided: the alternative is {alternative} than the null value.")
    if method == "bartlett":
        notes.append(
            f"Bartlett factor {found.factor[0]:.4f}, from {replicates:,} samples drawn under the "
            "hypothesis."
        )
        if lost := int(found.lost[0]):
            notes.append(f"{lost:,} of them could not be fitted and were left out of the factor.")
            warn(" ".join(notes[-2:]))
    error = 0.0
    if method in adjusted.KINDS:
        assert isinstance(case, Cases)
        error = _simulation_error(case, method, target)
        notes.append(_on_adjustment(found, method, error))
        if _is_immoderate(found.factor[0]):
            notes.append(_IMMODERATE)
            warn(_IMMODERATE)
    title = f"{_TITLES[method]}, {label}"
    pvalue = float(tests.p_values(found, df, alternative)[0])
    statistic, factor = float(found.statistic[0]), float(np.ravel(found.factor)[0])
    return HypothesisTest(statistic, df, pvalue, title, tuple(notes), factor=factor, mc_error=error)


def _simulation_error(case: Cases, method: str, null: Target) -> float:
    if not case.bound.is_random:
        return 0.0
    y, found = take((case.y, case.found), 0)
    return float(case.bound.run(higher_order.simulation_error, y, found, null, method))


def _on_adjustment(found: tests.Statistics, method: str, error: float) -> str:
    root, modified = found.root[0], found.sign[0] * found.statistic[0] ** 0.5
    if method == "lawley":
        note = f"The plain ratio, {root**2:.4f}, is divided by {found.factor[0]:.4f}."
    else:
        note = f"The likelihood root is {root:.4f}. The statistic squares r* = {modified:.4f}."
    return note + f" That has a Monte Carlo standard error of {error:.2g}." * (error != 0)


def _is_immoderate(factor: float) -> bool:
    return bool(factor < adjusted.MODERATE[0] or factor > adjusted.MODERATE[1])


def warn_of_limits(case: Cases, method: str, target: Target, limits: Limits) -> None:
    """Give the warnings that higher-order tests at these limits would."""
    nulls = [
        Target(one.matrix, one.shift + limits[index, side], one.function)
        for index, side in zip(*np.nonzero(np.isfinite(limits)), strict=True)
        for one in [target.component(index)]
        if one.function is not None or one.matrix[:, case.bound.free].any()
    ]
    factors = (tests.statistics(case, method, null, 0).factor[0] for null in nulls)
    if method == "lawley" and any(map(_is_immoderate, factors)):
        warn(_IMMODERATE)
    errors = [0.0, *(_simulation_error(case, method, null) for null in nulls)]
    # Near a 95% limit, an error in the factor moves the root by about as much.
    if (largest := np.nanmax(errors)) > _NOTICEABLE:
        warn(
            f"These limits have a Monte Carlo error of up to about {largest:.2g} standard errors. "
            "For less, give the model more draws, with expectation=MonteCarlo(draws)."
        )


def _why_no_statistic(case: Cases | Located, layout: Layout, method: str) -> str:
    if method in adjusted.KINDS:
        return (
            f"{adjusted.NAMES[method]} cannot be had for this hypothesis: either "
            f"{adjusted.OBSTACLES[method]}; or the fit under it did not converge, as on the edge "
            'of the parameter space. Use "lr" or "bartlett".'
        )
    if method != "wald":
        return (
            "The fit under the hypothesis did not converge, or found a higher likelihood than the "
            "fit itself. Check that the hypothesis lies strictly inside the parameter space, and "
            "try other starting values for the fit."
        )
    if infinite := layout.describe(case.found.drift[0] != 0):
        return (
            f"The estimates of {infinite} are infinite, so there is no Wald test. Use "
            'method="lr", or fit with method="mean".'
        )
    return (
        "The covariance of the tested quantities is singular, as with fewer clusters than "
        "restrictions. Test fewer."
    )
