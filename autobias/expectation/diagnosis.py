"""Words for a rule that fails its checks."""

from dataclasses import replace

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.errors import ExpectationError
from autobias.expectation.locate import find_ends
from autobias.expectation.quadrature import WIDE, quadrature
from autobias.expectation.rule import Expectation
from autobias.expectation.selection import Prober, Trial, exact_enough
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.support import Support
from autobias.tracing.program import holds, may_single_out

OTHER_ROUTES = (
    'method="empirical" reduces bias with no expectation, so it also serves a likelihood that is '
    "unnormalised or cannot be simulated."
)
JOINT_ROUTES = (
    'method="ml" needs no expectation, and expectation="observed" puts the observed information in '
    "its place."
)
CONDITIONAL = (
    "If the likelihood is conditional, as on each row's total, put that in x and give Model(..., "
    'support=ab.support.outcomes(values, where=lambda y, x: ...)); or use expectation="observed".'
)

# Errors up to these sizes get a warning and a result; larger ones are refused.
_TOLERABLE = 1e-4
_TOLERABLE_FROM_ROUNDING = 1e-2
# The rest only choose the words. An error below the first is no cause worth naming.
_SLIGHT = 1e-3
# The finest rules err by no more than this at a jump in y.
_AS_AT_A_JUMP = 5e-3
# A density is lost in rounding if it is narrower than so many last places of its mode.
_LAST_PLACES = 1000
# A kink misses the information's check by this many times what it misses the others by, and a
# missing term misses the score's by this many times the mass's.
_KINK_OVER_OTHERS = 20
_SCORE_OVER_MASS = 5
# In logarithms: the largest constant that may have been dropped, the most mass above 1 that
# rounding explains, and the least mass beside a bound that matters.
_LARGEST_CONSTANT = 10
_EXCESS_MASS = 1e-2
_NOTICEABLE_MASS = -25
# A density that grows like a lower power than this towards a bound is as good as bounded.
_LEAST_POLE = 0.1

_ROUNDS_TO_A_BOUND = (
    "The density has mass so near a bound of its support that y rounds to the bound. Write the "
    "log-likelihood in terms of the logit of y and use support.transformed(...)."
)
_STATUS_FROM_Y = (
    "Expectations vary y and hold x fixed, so a censoring status or other indicator must be "
    "computed from y, as in event = y < limit, and not read from x."
)


class AbruptEndError(ExpectationError):
    """The density stops so abruptly, at a point that moves with θ, that a moment is infinite.

    Attributes:
        power: That of the distance, by which the density falls.
        for_draws: A rule that is right for the density itself, so that it can be simulated.
    """

    cause: str
    power: float
    for_draws: Expectation


@quietly
def _moving_ends(prober: Prober, moment: int) -> np.ndarray:
    """α at each end that moves with θ, and at which the score lacks this moment."""
    rows = prober.rows
    domain = prober.probed_domain
    bump = prober.probed.anchor
    if domain.discrete or bump is None:
        return np.zeros(0)
    ends = find_ends(rows, domain, rows.design.predictors(prober.phi), *bump[:2])
    return ends.alpha[ends.moves & (ends.alpha > 0) & (ends.alpha <= moment) & (rows.weights > 0)]


def lacking_moment(prober: Prober, trial: Trial, moment: int) -> str:
    """Why the best rule for a higher moment failed."""
    if (alpha := _moving_ends(prober, moment)).size:
        return (
            "They do not exist: the density stops at an end point that depends on theta, where it "
            f"falls like the distance to the power {alpha.min() - 1:.2f}, and they need a power "
            f"above {moment - 1}."
        )
    return (
        f"No rule finds them (best error {trial.error:.0e}): the tails are so heavy that they are "
        "infinite, or nearly so."
    )


@quietly
def abrupt_end(prober: Prober) -> AbruptEndError | None:
    """The error for a moving end at which the score has no third moments, if there is one."""
    alpha = _moving_ends(prober, 3)
    domain = prober.probed_domain
    if not alpha.size:
        return None
    trial = prober.run(replace(quadrature(256, WIDE, len(domain.atoms), True), moment=0.0))
    # A dropped constant is the same in every row; anything else is another trouble.
    if not (
        np.abs(trial.log_mass).max() < _LARGEST_CONSTANT and np.ptp(trial.log_mass) < _TOLERABLE
    ):
        return None
    power = round(float(alpha.min()) - 1, 2) + 0
    cause = (
        "The density stops at an end point that depends on theta, where it falls like the "
        f"distance to the power {power:g}. The score's third moments, and so the bias, exist only "
        "for powers above 2: for a generalised Pareto or extreme value law, at shapes above -1/3."
    )
    error = AbruptEndError(f'{cause} Use method="ml" or "bootstrap", which need no expectation.')
    error.cause = cause
    error.power = power
    error.for_draws = prober.expectation(trial)
    return error


@quietly
def _ignores_point_masses(prober: Prober) -> bool:
    """Whether the log-likelihood gives each point mass just what it gives the points beside it."""
    rows = prober.rows
    atoms = prober.probed_domain.atoms
    eta = rows.design.predictors(prober.phi)
    gap = np.finfo(atoms.dtype).eps ** 0.75 * abs(atoms)
    here, below, above = (rows.log_at_nodes(eta, atoms + side * gap) for side in (0, -1, 1))
    is_same = np.isclose(here, below, _SLIGHT, _SLIGHT) & np.isclose(here, above, _SLIGHT, _SLIGHT)
    return bool(is_same[np.isfinite(atoms) & (gap > 0)].all() and (gap > 0).any())


def loses_mass_to_rounding(prober: Prober) -> bool:
    """Whether the density is unbounded at a bound, yet integrable, where y runs out of digits."""
    rows = prober.rows
    domain = prober.probed_domain
    if domain.discrete or domain.unbounded_scale:
        return False
    eta = rows.design.predictors(prober.phi)
    for bound, inward in ((domain.lower, 1), (domain.upper, -1)):
        if not np.isfinite(bound).all():
            continue
        gap = np.maximum(
            np.abs(bound) * np.finfo(bound.dtype).eps, np.finfo(bound.dtype).tiny * 1e3
        )
        # A density like distance^(−power) shows its power between two points near the bound.
        near, far = rows.log_at_nodes(eta, bound + inward * gap * np.array([[4.0], [400.0]]))
        with np.errstate(all="ignore"):
            power = (near - far) / np.log(100)
            if np.any(
                (power > _LEAST_POLE) & (power < 1) & (near + np.log(gap) > _NOTICEABLE_MASS)
            ):
                return True
    return False


def is_tolerable(prober: Prober, trial: Trial) -> bool:
    """Whether a rule is good enough to use, with a warning if it is not exact."""
    if trial.error <= max(_TOLERABLE, exact_enough()):
        return True
    plausible = trial.error <= _TOLERABLE_FROM_ROUNDING and np.max(trial.log_mass) < _EXCESS_MASS
    return bool(plausible) and loses_mass_to_rounding(prober)


def inexact_message(prober: Prober, error: float) -> str:
    """The warning for a tolerable but inexact rule."""
    cause = (
        _ROUNDS_TO_A_BOUND
        if loses_mass_to_rounding(prober)
        else "The log-likelihood may have a kink or a jump in y, or lose digits to cancellation; "
        "write it in a smoother or more stable form."
    )
    return (
        f"Expectations are accurate only to about {error:.0e}, and so are the bias adjustment and "
        f"the standard errors. {cause}"
    )


@quietly
def pieces_message(support: Support, log_mass: np.ndarray) -> str:
    """Why a sum other than 1 does not pass as a dropped constant."""
    return (
        f"exp(loglik) sums to {np.exp(log_mass.max()):.4g} over the support {support}, not to 1, "
        "and seems to be a distribution on only a part of it, so it is not known which outcomes "
        "the data can have. State the support, leaving out any y at which the log-likelihood "
        "returns a placeholder such as 0; or, if all can occur, restore the dropped constant. "
        f'{CONDITIONAL} method="ml" needs neither.'
    )


def compares_responses(likelihood: Likelihood) -> bool:
    """Whether the user's own code compares y with something."""
    program = likelihood.kernel.function.program
    of_y = program.downstream(likelihood.kernel.pieces)
    tests = (op.equation for op in program.operations if op.equation and of_y & {*op.inputs})
    return holds(tests, may_single_out)


def _is_within_rounding(prober: Prober) -> bool:
    """Whether most rows' densities are only some last places of y wide."""
    if prober.domain.discrete or (bump := prober.probed.anchor) is None:
        return False
    return bool(np.mean(bump[1] < _LAST_PLACES * np.spacing(abs(bump[0]))) > 1 / 2)


def failure_message(support: Support, prober: Prober, trial: Trial) -> str:
    """Why the best rule failed."""
    if trial.has_pieces:
        return pieces_message(support, trial.log_mass)
    if _is_within_rounding(prober):
        return (
            "The model fits the data exactly, so its scale has fallen to the rounding error of y, "
            "and there are no standard errors. Check that the response is not among the "
            "covariates, or computed from them."
        )
    if np.max(trial.log_mass) < _EXCESS_MASS and loses_mass_to_rounding(prober):
        return f"{_ROUNDS_TO_A_BOUND} {OTHER_ROUTES}"
    if support.atoms and _ignores_point_masses(prober):
        return (
            f"The support {support} has a point mass, but the log-likelihood treats it like any "
            f"other y. {_STATUS_FROM_Y}"
        )
    checks = trial.checks
    loose = max(_SLIGHT, exact_enough())
    with np.errstate(over="ignore"):
        worst = trial.log_mass[np.argmax(np.nan_to_num(np.abs(trial.log_mass), nan=np.inf))]
        mass = f"{np.exp(worst):.4g}" if np.isfinite(worst) else "no finite number"
    slight = max(loose, min(checks.information, 1) / _KINK_OVER_OTHERS)
    if not support.discrete and max(checks) < _AS_AT_A_JUMP and compares_responses(prober.rows):
        cause = (
            f"The density seems to jump or bend at some values of y, so sums over {support} are "
            f"accurate only to {max(checks):.0e}. Give the model a sampler, sample=, and "
            'expectation="monte_carlo". A piecewise exponential is also a Poisson regression, with '
            "a row for each piece that a subject enters."
        )
    elif checks.mass > max(slight, min(checks.score, 1) / _SCORE_OVER_MASS):
        cause = (
            f"exp(loglik) sums to {mass} over the support {support}, not to 1, so the density is "
            "not normalised there. Restore any dropped term that involves y or theta, such as "
            "log y!, and check the support: a truncated or censored response needs its own."
        )
        if prober.rows.covariates:
            cause = f"{cause} {_STATUS_FROM_Y}"
    elif checks.score > slight:
        cause = (
            f"The score's mean is not zero on the support {support} (off by {checks.score:.1g}). "
            "Either a term in theta is missing, so that the density is not normalised, or the "
            "support depends on theta and the density does not fall smoothly to 0 at its end."
        )
    elif checks.information > loose:
        cause = (
            f"E[SS' + H] is not zero on the support {support} (off by {checks.information:.1g}). "
            "The log-likelihood probably has a kink, as from abs or max, or a support that "
            "depends on theta. These methods need it to be smooth in theta. Or it loses digits to "
            "cancellation here, as gammaln(y + 1/phi) - gammaln(1/phi) does when phi nears 0."
        )
    else:
        cause = (
            f"No rule reaches the needed accuracy on the support {support} (best error "
            f"{trial.error:.0e}). The density may have jumps or far-apart modes: give the model a "
            'sampler, sample=, and expectation="monte_carlo".'
        )
    return f"{cause} {OTHER_ROUTES}"
