"""`el.test` and `el.fit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from autobias.core.arrays import is_traced, namespace
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Vector
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.calibration import read_calibration, read_method, redraw_point
from autobias.el.corrections import HullCorrection, as_correction
from autobias.el.fits import Fit
from autobias.el.profile import pooled
from autobias.estimation.descent import lowest
from autobias.estimation.method_of_moments import check_finite, check_independent, check_root
from autobias.inference.intervals import read_side
from autobias.inference.leverage import check_leverages
from autobias.inference.surfaces import embedding
from autobias.inference.targets import Target, delta_method, selection
from autobias.likelihood.dependence import Dependence, read_dependence
from autobias.likelihood.equations import RowEquations, check_enough, read_equations
from autobias.likelihood.model import Model
from autobias.likelihood.unknowns import Unknowns, read_unknowns
from autobias.results.abstract_fit import Inference
from autobias.results.estimates import as_status, concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.repeatable import remembered

_TROUBLE = {
    Status.OUTSIDE: (
        "No reweighting of the data satisfies all the equations near their method-of-moments "
        'estimate, which is what coef holds. They conflict; or use correction="balanced".'
    ),
    Status.NOT_CONVERGED: (
        "The equations could not be solved. Try another init, state any bounds in constraints=, "
        "and check that a finite solution exists: separated data have none."
    ),
}


def test(
    equations: Model | Callable[..., Any],
    theta: Any,
    data: Any,
    *,
    method: str = "chi2",
    alternative: str = "two-sided",
    correction: str | HullCorrection | None = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
    replicates: int = 999,
    key: Any = 0,
) -> HypothesisTest:
    """Test that every equation has mean zero at `theta`.

    The equations need not be smooth. To profile out parameters, use `fit(...).test(...)`.

    Args:
        equations: `equations(theta, row)`, one observation's estimating function; or a `Model`,
            whose score is used.
        theta: The hypothesis: a value for every parameter, in any pytree.
        data: An array, a data frame or a pytree of them, with one row for each observation.
            For a `Model`, `y` or the pair `(y, x)`.
        method: The calibration: "chi2" (also named "profile" or "lr"), "f", "bartlett" (the
            factor from moments), "bootstrap_bartlett" or "bootstrap". "wald" fits the equations,
            and uses the standard errors instead.
        alternative: With one parameter and one equation, "less" or "greater" than `theta`.
        correction: None, "adjusted", "balanced", "penalised" or "extended"; or a configured
            `Adjusted`, `Balanced` or `Penalised`.
        weights: How often each row occurs.
        clusters: A label for each row, or the name of a column of them. Each cluster's equations
            are summed, and count as one observation.
        lags: For a time series in order, how many rows apart dependence is allowed for, or "auto".
            The observations are then the overlapping blocks of `lags` + 1 rows.
        replicates: Bootstrap samples.
        key: Their random key.
    """
    method = read_method(method)
    correction = as_correction(correction)
    unknowns = read_unknowns(theta, "theta", equations)
    data, dependence = read_dependence(data, weights, clusters, lags)
    system = read_equations(equations, unknowns.layout, data, weights)
    flat = unknowns.start
    check_enough(system)
    if (side := read_side(alternative)) and (system.size, len(flat)) != (1, 1):
        raise AutobiasError(
            f"A one-sided el.test needs one parameter and one equation; got {len(flat)} and "
            f"{system.size}. Use el.fit(...).test(...) for a single restriction."
        )
    if correction._expands or method == "wald":
        if system.size != len(flat):
            reason = (
                "A Wald test starts from"
                if method == "wald"
                else "The extended likelihood expands about"
            )
            raise AutobiasError(
                f"{reason} the estimate, so el.test needs as many equations as parameters. With "
                "more, use el.fit(...).test(...)."
            )
        null = Target(selection(unknowns.layout, slice(None)).matrix, flat)
        whole = _fitted(system, dependence, unknowns, correction)
        return whole._test(null, Inference(method, alternative, replicates, key))
    if dependence.is_undecided:
        dependence = dependence.suited_to(system(flat))
    system = pooled(system, dependence)
    calibration = read_calibration(method, replicates, key)
    ratio = profile.Ratio(system, correction)
    found = profile.at_point(ratio, flat)
    if not is_traced(found) and found.status in (Status.NOT_FINITE, Status.UNIDENTIFIED):
        check_finite(system, flat, "theta")
        check_independent(system, flat, "at theta")
    if not is_traced(found) and found.status != Status.CONVERGED:
        check_leverages(system.unpooled, dependence, flat)
    reference = calibration.reference(ratio, flat, system.size, redraw_point, (ratio, flat))
    if not dependence.is_independent and not is_traced(dependence):
        reference = reference._replace(notes=(*reference.notes, dependence.facts))
    mean, fall = concrete(profile.bearing(system, flat)) if side else (0.0, 1.0)
    if not is_traced(fall) and np.isnan(fall):
        raise AutobiasError(
            "The equation's standardised mean does not change with theta, so the test has no "
            "sides. Write it as a function of theta, as in y - theta."
        )
    return reference.turned(fall).judge(found, f"{ratio.label} ratio test", side, mean * fall)


@remembered("el.fit", "data")
def fit(
    equations: Model | Callable[..., Any],
    data: Any,
    *,
    init: Any,
    correction: str | HullCorrection | None = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
    fixed: Mapping[Any, Any] | None = None,
    constraints: Any = None,
) -> Fit:
    """The maximum empirical likelihood estimate, from which intervals and tests follow.

    Inside `jit` or `vmap`, trouble is reported only through `status`.

    Args:
        equations: As for `test`, but continuous in `theta`, and at least one for each parameter.
        data: As for `test`.
        init: Starting values, in whatever pytree the equations take. They need not be inside
            the convex hull.
        correction: As for `test`. It applies to all the fit's intervals and tests.
        weights: How often each row occurs.
        clusters: As for `test`.
        lags: As for `test`.
        fixed: Parameters to hold at known values, as `{name: value}`. Every equation is kept, so
            each adds a degree of freedom to `goodness_of_fit`.
        constraints: Bounds on the parameters, as for `Model`.

    Raises:
        AutobiasError: For bad input, and for equations that are collinear, jump, or do not
            identify the parameters. A fit that does not converge is returned with a warning.
    """
    data, dependence = read_dependence(data, weights, clusters, lags)
    return fit_rows(equations, data, init, correction, weights, dependence, fixed, constraints)


def fit_rows(
    equations: Model | Callable[..., Any],
    data: Any,
    init: Any,
    correction: str | HullCorrection | None,
    weights: Any,
    dependence: Dependence,
    fixed: Mapping[Any, Any] | None = None,
    constraints: Any = None,
) -> Fit:
    """`fit`, once the rows' dependence has been read."""
    unknowns = read_unknowns(init, "init", equations, constraints, fixed)
    system = read_equations(equations, unknowns.layout, data, weights)
    return _fitted(system, dependence, unknowns, as_correction(correction))


def _free_start(equations: RowEquations, unknowns: Unknowns) -> Vector:
    """Where the equations are a score, the restricted maximum is a surer start than `init`."""
    start = unknowns.start
    if equations.loglik is None:
        return start
    score = equations.restricted_score(embedding(unknowns), len(start))
    top = concrete(profile.estimate(profile.Ratio(score, HullCorrection()), start, unknowns.box))
    return namespace(top.theta).where(top.status == Status.CONVERGED, top.theta, start)


def _fitted(
    equations: RowEquations, dependence: Dependence, unknowns: Unknowns, correction: HullCorrection
) -> Fit:
    layout, start, box = unknowns[:3]
    embed = embedding(unknowns)
    check_enough(equations, len(start), "hold some parameters with fixed=")
    if not unknowns.free.all():
        start, equations = _free_start(equations, unknowns), equations.restricted(embed, len(start))
    if dependence.is_undecided:
        first = profile.estimate(
            profile.Ratio(pooled(equations, dependence), correction), start, box
        )
        dependence = dependence.suited_to(equations(first.theta))
    equations = pooled(equations, dependence)
    ratio = profile.Ratio(equations, correction)

    def search(ratio: profile.Ratio, start: Vector, _: float) -> profile.Maximum:
        return profile.estimate(ratio, start, box)

    top = lowest(search, ratio, start, equations.size - len(start), box)
    status = as_status(top.status)
    notes = []
    if not is_traced(status) and status != Status.CONVERGED:
        check_leverages(equations.unpooled, dependence, start)
        of_free = replace(layout, names=tuple(unknowns.names))
        check_root(equations, unknowns._replace(layout=of_free), top.theta, status)
        notes.append(_TROUBLE.get(Status(int(status)), _TROUBLE[Status.NOT_CONVERGED]))
        warn(notes[0])
    else:
        root_cov = top.cov if equations.size == len(start) else None
        check_leverages(equations.unpooled, dependence, top.theta, root_cov)
    surface = profile.surface_of(ratio, top, box)
    coef = top.theta
    cov = top.cov
    if not unknowns.free.all():
        coef, cov = delta_method(embed, coef, cov)
    return Fit(coef, cov, status, layout, tuple(notes), surface, embed, top.probabilities)
