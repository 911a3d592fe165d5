"""The lines under the title of a fit's summary."""

from typing import Any

import numpy as np

from autobias.estimation.bound import BoundModel
from autobias.results.summary import number


def describe_fit(fit: Any, fitted: BoundModel) -> list[str]:
    """How the fit ended, how well it fits, and where its standard errors come from."""
    size = f"Observations: {fit.n:,.10g}. Parameters: {fitted.likelihood.size}."
    ending = f"Converged in {fit.iterations} iterations" if fit.converged else fit._failure
    facts = [f"{size} {ending}."]
    if fitted.estimator.sandwich and not np.isnan(fit.loglik):
        facts.append(f"Objective: {fit.loglik:.4f}.")
    elif not np.isnan(fit.loglik):
        facts.append(f"Log-likelihood: {fit.loglik:.4f}. AIC: {fit.aic:.2f}. BIC: {fit.bic:.2f}.")
    return [*facts, f"Standard errors: {_source_of_errors(fit, fitted)}."]


def _source_of_errors(fit: Any, fitted: BoundModel) -> str:
    expectation = fitted.expectation
    if fitted.estimator.sandwich:
        return "sandwich"
    if expectation is None:
        return "observed information, as no exact expectation could be had"
    if not expectation.rule.is_random:
        detail = f"{fit.model.support or 'support not settled'}, check {fitted.solution.error:.0e}"
    elif fit.mc_error.any():
        largest = np.nanmax(fit.mc_error / np.sqrt(np.where(fit.mc_error, np.diag(fit.cov), 1)))
        detail = f"Monte Carlo error at most {number(largest, 2)} se"
    else:
        detail = "reweighted"
    return f"expected information ({expectation.rule.describe()}; {detail})"
