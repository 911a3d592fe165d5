"""Words for a rule that fails its checks."""

import numpy as np

from autobias.expectation.selection import Prober, Trial, exact_enough
from autobias.likelihood.support import Support

OTHER_ROUTES = (
    'method="empirical" reduces bias with no expectation, so it also serves a likelihood that is '
    "unnormalised or cannot be simulated."
)

# Errors up to these sizes get a warning and a result; larger ones are refused.
_TOLERABLE, _TOLERABLE_FROM_ROUNDING = 1e-4, 0.5


def loses_mass_to_rounding(prober: Prober) -> bool:
    """Whether the density is unbounded at a bound, yet integrable, where y runs out of digits."""
    rows, domain = prober.rows, prober.probed.domain
    if domain.discrete or domain.unbounded_scale:
        return False
    eta = rows.design.predictors(prober.phi)
    for bound, inward in ((domain.lower, 1), (domain.upper, -1)):
        if not np.isfinite(bound).all():
            continue
        gap = np.maximum(
            np.abs(bound) * np.finfo(bound.dtype).eps, np.finfo(bound.dtype).tiny * 1e3
        )
        near, far = rows.log_at_nodes(eta, bound + inward * gap * np.array([[4.0], [400.0]]))
        with np.errstate(all="ignore"):
            power = (near - far) / np.log(100)
            if np.any((power > 0.1) & (power < 1) & (near + np.log(gap) > -25)):
                return True
    return False


def is_tolerable(prober: Prober, trial: Trial) -> bool:
    """Whether a rule is good enough to use, with a warning if it is not exact."""
    if trial.error <= max(_TOLERABLE, exact_enough()):
        return True
    plausible = trial.error <= _TOLERABLE_FROM_ROUNDING and np.max(trial.log_mass) < 1e-2
    return bool(plausible) and loses_mass_to_rounding(prober)


def inexact_message(prober: Prober, error: float) -> str:
    """The warning for a tolerable but inexact rule."""
    if loses_mass_to_rounding(prober):
        cause = (
            "The density has mass so near a bound of its support that y rounds to the bound. Write "
            "the log-likelihood in terms of the logit of y and use support.transformed(...)."
        )
    else:
        cause = (
            "The log-likelihood may have a kink or a jump in y, or lose digits to cancellation; "
            "write it in a smoother or more stable form."
        )
    return (
        f"Expectations are accurate only to about {error:.0e}, and so are the bias adjustment and "
        f"the standard errors. {cause}"
    )


def failure_message(support: Support, trial: Trial) -> str:
    """Why the best rule failed."""
    checks, loose = trial.checks, max(1e-3, exact_enough())
    with np.errstate(over="ignore"):
        worst = trial.log_mass[np.argmax(np.nan_to_num(np.abs(trial.log_mass), nan=np.inf))]
        mass = f"{np.exp(worst):.4g}" if np.isfinite(worst) else "no finite number"
    # A kink also slows the rule, which then misses the other checks by a little.
    slight = max(loose, min(checks.information, 1) / 20)
    if checks.mass > max(slight, min(checks.score, 1) / 5):
        cause = (
            f"exp(loglik) sums to {mass} over the support {support}, not to 1, so the density is "
            "not normalised there. Restore any dropped term that involves y or theta, such as "
            "log y!, and check the support: a truncated or censored response needs its own."
        )
    elif checks.score > slight:
        cause = (
            f"The score's mean is not zero on the support {support} (off by {checks.score:.1g}). "
            "Either a term in theta is missing, so that the density is not normalised, or the "
            "support depends on theta, which the theory of these methods does not allow."
        )
    elif checks.information > loose:
        cause = (
            f"E[SS' + H] is not zero on the support {support} (off by {checks.information:.1g}). "
            "The log-likelihood probably has a kink, as from abs or max, or a support that "
            "depends on theta. These methods need it to be smooth in theta."
        )
    else:
        cause = (
            f"No rule reaches the needed accuracy on the support {support} (best error "
            f"{trial.error:.0e}). The density may have jumps or far-apart modes: give the model a "
            'sampler, sample=, and expectation="monte_carlo".'
        )
    return f"{cause} {OTHER_ROUTES}"
