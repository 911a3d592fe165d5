"""The lines under the title of a fit's summary."""

from typing import Any

import numpy as np

from autobias.estimation.bound import FittedModel
from autobias.results.summary import number


def describe_fit(fit: Any) -> list[str]:
    """How the fit ended, and how well it fits."""
    size = f"Observations: {fit.n:,.10g}. Parameters: {fit._free}."
    ending = f"Converged in {fit.iterations} iterations" if fit.converged else fit._failure
    facts = [f"{size} {ending}."]
    if fit._is_sandwich and not np.isnan(fit.loglik):
        facts.append(f"Objective: {fit.loglik:.4f}.")
    elif not np.isnan(fit.loglik):
        facts.append(f"Log-likelihood: {fit.loglik:.4f}. AIC: {fit.aic:.2f}. BIC: {fit.bic:.2f}.")
    return facts


def source_of_errors(fit: Any, fitted: FittedModel) -> str:
    """Where the estimator's own standard errors come from."""
    expectation = fitted.expectation
    if fitted.estimator.sandwich:
        return "sandwich"
    if own := fitted.estimator._errors:
        return own
    if fitted.kind.takes_observed:
        return "observed information"
    if expectation is None:
        return fitted.kind.without_rule
    if not expectation.rule.is_random:
        detail = f"{fit.model.support or 'support not settled'}, check {fitted.solution.error:.0e}"
    elif fit.mc_error.any():
        variances = fitted.coordinates.variances(fitted.solution.cov)
        largest = np.nanmax(fit.mc_error / np.sqrt(np.where(fit.mc_error, variances, 1)))
        detail = f"Monte Carlo error at most {number(largest, 2)} se"
    else:
        detail = "reweighted"
    return f"expected information ({expectation.rule.describe()}; {detail})"
