"""`el.test` and `el.fit`."""

from collections.abc import Callable
from typing import Any

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, warn
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.calibration import read_calibration, redraw_point
from autobias.el.corrections import HullCorrection, as_correction
from autobias.el.fits import Fit
from autobias.estimation.unsolvable import check_finite, check_independent, check_root
from autobias.inference.targets import Target, selection
from autobias.likelihood.equations import RowEquations, check_enough, read_equations
from autobias.likelihood.model import Model
from autobias.likelihood.unknowns import Unknowns, read_unknowns
from autobias.results.estimates import as_status, concrete
from autobias.results.hypothesis import HypothesisTest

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
    correction: str | HullCorrection | None = None,
    weights: Any = None,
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
        method: The calibration: "chi2", "f", "bartlett" (the factor from moments),
            "bootstrap_bartlett" or "bootstrap".
        correction: None, "adjusted", "balanced", "penalised" or "extended"; or a configured
            `Adjusted`, `Balanced` or `Penalised`.
        weights: How often each row occurs.
        replicates: Bootstrap samples.
        key: Their random key.
    """
    calibration, correction = read_calibration(method, replicates, key), as_correction(correction)
    unknowns = read_unknowns(theta, "theta", equations)
    system, flat = read_equations(equations, unknowns.layout, data, weights), unknowns.start
    check_enough(system)
    if correction._expands:
        if system.size != len(flat):
            raise AutobiasError(
                "The extended likelihood expands about the estimate, so el.test needs as many "
                "equations as parameters. With more, use el.fit(...).test(...)."
            )
        null = Target(selection(unknowns.layout, slice(None)).matrix, flat)
        return _fitted(system, unknowns, correction)._test(null, calibration)
    ratio = profile.Ratio(system, correction)
    found = profile.at_point(ratio, flat)
    if not is_traced(found) and found.status in (Status.NOT_FINITE, Status.UNIDENTIFIED):
        check_finite(system, flat, "theta")
        check_independent(system, flat, "at theta")
    reference = calibration.reference(ratio, flat, system.size, redraw_point, (ratio, flat))
    return reference.judge(found, f"{correction._label} ratio test")


def fit(
    equations: Model | Callable[..., Any],
    data: Any,
    *,
    init: Any,
    correction: str | HullCorrection | None = None,
    weights: Any = None,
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
        constraints: Bounds on the parameters, as for `Model`.

    Raises:
        AutobiasError: For bad input, and for equations that are collinear, jump, or do not
            identify the parameters. A fit that does not converge is returned with a warning.
    """
    unknowns = read_unknowns(init, "init", equations, constraints)
    system = read_equations(equations, unknowns.layout, data, weights)
    return _fitted(system, unknowns, as_correction(correction))


def _fitted(equations: RowEquations, unknowns: Unknowns, correction: HullCorrection) -> Fit:
    layout, start, box = unknowns[:3]
    check_enough(equations, layout.size, "take known parameters out of init")
    ratio = profile.Ratio(equations, correction)
    top = concrete(profile.estimate(ratio, start, box))
    status, notes = as_status(top.status), []
    if not is_traced(status) and status != Status.CONVERGED:
        check_root(equations, unknowns, top.theta, status)
        notes.append(_TROUBLE.get(status, _TROUBLE[Status.NOT_CONVERGED]))
        warn(notes[0])
    surface, everything = profile.surface_of(ratio, top, box), selection(layout, slice(None))
    return Fit(
        top.theta, top.cov, status, layout, tuple(notes), surface, everything, top.probabilities
    )
