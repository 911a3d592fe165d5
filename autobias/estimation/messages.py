"""What to tell the user about how a fit ended."""

import numpy as np

from autobias.core.errors import AutobiasError, ExpectationError, Remark, listing
from autobias.core.status import Status
from autobias.estimation.bound import FittedModel
from autobias.estimation.planning import inexactness
from autobias.estimation.solution import Resamples
from autobias.expectation.diagnosis import AbruptEndError
from autobias.expectation.support_search import AmbiguousSupportError

_OTHER_ROOTS = (
    "The adjusted equations have other roots, as they often do under separation. This one has the "
    "highest penalised likelihood found or, where there is no penalty, is the one that cautious "
    "scoring reaches from the start."
)
_NO_ROOT = (
    "No root of the adjusted equations was found, so do not use these values. They may have none "
    "where the bias is infinite near the ML estimate, as a ratio's is at a rate of 0. Use "
    'method="ml", write the model in unbounded parameters such as log rates, or hold one with '
    'fixed=. If "ml" fails too, try a better init or add constraints=.'
)
_EITHER_SUPPORT = (
    "The log-likelihood is a valid density on more than one support, and this fit takes the "
    "widest. To simulate from it, say which with Model(..., support=)."
)


def _infinite(fitted: FittedModel) -> str:
    drift = fitted.solution.drift
    names = fitted.layout.names
    limits = {1.0: "+inf", -1.0: "-inf"}
    concerned = listing(
        f"{names[i]} ({limits.get(float(drift[i]), 'undetermined')})" for i in np.flatnonzero(drift)
    )
    return (
        f"The maximum likelihood estimate is infinite in {concerned}: the likelihood keeps rising "
        "as they move outwards, as under separation."
    )


def _on_edge(fitted: FittedModel) -> str:
    found = fitted.solution
    cone = fitted.likelihood.cone
    held = fitted.layout.describe(found.pinned)
    if not fitted.kind.has_variances:
        free = fitted.layout.describe(np.isnan(found.drift))
        return (
            f"The estimate is on the boundary of the parameter space. That holds {held}, for which "
            "there is no standard error." + f" It leaves {free} undetermined." * bool(free)
        )
    is_singular = cone is not None and (found.pinned & cone.entries).any()
    why = "the random effects' covariance is singular" if is_singular else "it is at its bound"
    return f"The estimate is on the boundary in {held}: {why}, and has no standard error."


def listed(fitted: FittedModel) -> str:
    """Where a fit ended, for a message."""
    theta = np.asarray(fitted.coordinates.to_theta(fitted.solution.phi))
    return listing(
        (f"{name} = {value:.4g}" for name, value in zip(fitted.layout.names, theta, strict=True)),
        12,
    )


def describe_resamples(counts: Resamples) -> str:
    """Say how many refitted samples gave no estimate, and why."""
    causes = zip(
        counts[1:],
        ("had an infinite estimate", "had a singular design", "did not converge"),
        strict=True,
    )
    found = " and ".join(f"{int(count):,} {cause}" for count, cause in causes if count)
    return f"Of {int(counts.total):,} refitted samples, {found}."


def refusal(fitted: FittedModel) -> AutobiasError | None:
    """The error for a fit that has no estimate worth returning."""
    status = fitted.solution.status
    estimator = fitted.estimator
    if reason := estimator._refusal(fitted):
        return AutobiasError(reason)
    if status == Status.INFINITE and fitted.data.is_sampled:
        return AutobiasError(
            f"{_infinite(fitted)} No method keeps it finite under sampling weights. Merge or drop "
            "the levels concerned; or fit without the weights, with the variables of the design as "
            "covariates."
        )
    if status == Status.INFINITE and estimator.name != "ml":
        return AutobiasError(
            f"{_infinite(fitted)} method={estimator.name!r} starts from that estimate, so it "
            'cannot be computed. Use method="mean", which usually stays finite.'
        )
    if status == Status.OUTSIDE:
        fault = f"leaves the parameter space, at {listed(fitted)}"
        if np.isnan(fitted.solution.phi).all():
            fault = "is undefined, as it is very near an edge of the parameter space"
        return AutobiasError(
            f'The correction by method={estimator.name!r} {fault}. Use method="mean" or "median", '
            "which stay inside it, or write the model in unbounded parameters."
        )
    if status == Status.RESAMPLING_FAILED:
        return AutobiasError(
            f"{describe_resamples(fitted.solution.resamples)} Without them method="
            f'{estimator.name!r} has no valid estimate. Use method="mean", which needs no refits.'
        )
    if reason := fitted.kind.refusal(fitted):
        return AutobiasError(reason)
    if status == Status.NOT_FINITE:
        return AutobiasError(
            f"The equations of method={estimator.name!r} are not finite at {listed(fitted)}, "
            "although the log-likelihood of the data is. Check that it is a valid density there "
            "for every possible response, or give another init."
        )
    if status == Status.INEXACT:
        return ExpectationError(
            f"Expectations fail their checks at the estimate, {listed(fitted)}, with error "
            f"{float(fitted.solution.error):.0e}. Either the data hardly inform some of these "
            "values, as for a level with only zeros in a zero-inflated model, which should then be "
            "merged or dropped; or a likelihood of your own has the wrong support or normalisation."
        )
    return None


def cautions(fitted: FittedModel) -> list[str]:
    """The warnings that go with a returned fit."""
    found = fitted.solution
    notes = []
    is_adjusted = fitted.estimator.needs_expectation
    moment = 3 if is_adjusted else 2
    is_own = fitted.estimator._on_edge is fitted.estimator
    uncorrected = "" if is_own else ", and no correction is made"
    unsettled = fitted.kind.unsettled(fitted)
    if found.status == Status.INFINITE:
        notes.append(f'{_infinite(fitted)} Use method="mean" for finite estimates.')
        if np.any(found.pinned):
            notes.append(f"It is also on the boundary, in {fitted.layout.describe(found.pinned)}.")
    elif found.on_edge:
        notes.append(
            f"{_on_edge(fitted)} The equations are solved along the boundary{uncorrected}."
        )
    elif found.status in (Status.BOUNDARY, Status.NOT_CONVERGED) and is_adjusted and not unsettled:
        where = " on the boundary of the parameter space," * int(found.status == Status.BOUNDARY)
        notes.append(f"The fit did not converge: it stopped{where} at {listed(fitted)}. {_NO_ROOT}")
    elif found.status == Status.BOUNDARY and not unsettled:
        notes.append(
            f"The fit did not converge: it ran into the boundary of the parameter space, at "
            f"{listed(fitted)}. Standard errors and bias formulas do not hold there. Simplify "
            "the model, hold the parameter on its bound with fixed=, or try another method."
        )
    elif found.status == Status.NOT_CONVERGED and not unsettled:
        notes.append(
            f"The fit did not converge from any start tried; it stopped at {listed(fitted)}. Do "
            "not use these values. Try a better init, add constraints=, and check that the "
            "log-likelihood is smooth and bounded above and that the data determine every "
            "parameter."
        )
    elif (found.converged or not unsettled) and (
        inexact := inexactness(fitted, found.phi, float(found.error), moment)
    ):
        notes.append(inexact)
    if isinstance(fitted.plan.obstacle, AbruptEndError) and fitted.lacks_information:
        notes.append(
            f"{fitted.plan.obstacle.cause} At powers up to 1 the information does not exist "
            "either, so there are no standard errors, and no tests or intervals but the "
            'bootstrap\'s "percentile" and "basic".'
        )
    if isinstance(fitted.doubt, AbruptEndError):
        notes.append(
            f"{fitted.doubt.cause} That power is the one near the maximum likelihood estimate. The "
            "bias exists at this estimate, but the data do not show that it does at the truth."
        )
    elif isinstance(fitted.doubt, AmbiguousSupportError):
        notes += [Remark(_EITHER_SUPPORT)] * (fitted.expectation is not None)
    elif fitted.doubt is not None:
        notes.append(f"{fitted.doubt} The values shown for them do not come from the data.")
    if found.converged:
        notes += fitted.estimator._cautions(fitted)
    notes += fitted.kind.remarks(fitted)
    if unsettled:
        notes.append(unsettled)
    if found.has_others:
        notes.append(Remark(_OTHER_ROOTS))
    if sum(found.resamples[1:]):
        notes.append(
            f"{describe_resamples(found.resamples)} They were left out of the estimate of the "
            'bias, which may understate it. method="mean" needs no refits.'
        )
    return notes
