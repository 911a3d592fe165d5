"""Links between a parameter and its linear predictor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from scipy import special

from autobias.core.errors import AutobiasError, unknown
from autobias.likelihood.calling import explaining_failure
from autobias.regression.stable import log1mexp
from autobias.tracing.program import trace
from autobias.tracing.rows import values

Function = Callable[[Array], Array]
LinkLike = str | Function

# exp(−exp(η)) has long underflowed at this η. Capping it there keeps squared scores finite.
_GUMBEL_CAP = 200.0
# Below this η, log(1 − exp(−exp(η))) is η to within rounding.
_GUMBEL_LINEAR = -30
# A user's inverse link is tabulated at these predictors, which reach ±80,000 and are dense near 0.
_GRID = np.sinh(np.linspace(-12, 12, 2001))


@dataclass(frozen=True)
class Link:
    """A link, with the logarithms of its inverse where the plain ones would lose the tails.

    Attributes:
        forward: A NumPy function, used only for starting values.
        image: The values that the inverse takes, if it is monotone on the whole line.
    """

    name: str
    inverse: Function
    forward: Function
    image: tuple[float, float] | None = None
    log: Function | None = None
    log_complement: Function | None = None

    def in_numpy(self, eta: np.ndarray) -> np.ndarray:
        """The inverse at each of a vector of predictors, with no compilation for its length."""
        traced = trace(lambda _, one: self.inverse(one), np.zeros(1), np.float64(0))
        return values(traced, np.zeros(1), [eta])[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # Rebuilt and not copied, since lambdas do not pickle and links are compared by identity.
        return as_link, (self.name if self.name in _LINKS else self.inverse.__wrapped__,)  # type: ignore[attr-defined]


class Linked(NamedTuple):
    """A parameter, held as its linear predictor."""

    link: Link
    eta: Array

    @property
    def value(self) -> Array:
        return self.link.inverse(self.eta)

    @property
    def log(self) -> Array:
        return jnp.log(self.value) if self.link.log is None else self.link.log(self.eta)

    @property
    def log_complement(self) -> Array:
        """log(1 − value)."""
        stable = self.link.log_complement
        return jnp.log1p(-self.value) if stable is None else stable(self.eta)


def _same(eta: Array) -> Array:
    return eta


def _symmetric(name: str, inverse: Function, forward: Function, log: Function) -> Link:
    return Link(name, inverse, forward, (0, 1), log, lambda eta: log(-eta))


def _cauchy(eta: Array) -> Array:
    return jnp.arctan2(1.0, -eta) / math.pi


def _log_gumbel_tail(eta: Array) -> Array:
    return -jnp.exp(jnp.minimum(eta, _GUMBEL_CAP))


def _log_gumbel(eta: Array) -> Array:
    far = eta < _GUMBEL_LINEAR
    return jnp.where(far, eta, log1mexp(_log_gumbel_tail(jnp.where(far, 0.0, eta))))


IDENTITY = Link("identity", _same, _same, (-math.inf, math.inf))
LOG = Link("log", jnp.exp, np.log, (0, math.inf), _same, log1mexp)
LOGIT = _symmetric("logit", jax.nn.sigmoid, special.logit, jax.nn.log_sigmoid)

_LINKS = {
    link.name: link
    for link in (
        IDENTITY,
        LOG,
        LOGIT,
        _symmetric("probit", ndtr, special.ndtri, log_ndtr),
        _symmetric(
            "cauchit",
            _cauchy,
            lambda p: np.tan(np.pi * (p - 0.5)),
            lambda eta: jnp.log(_cauchy(eta)),
        ),
        Link(
            "cloglog",
            lambda eta: -jnp.expm1(_log_gumbel_tail(eta)),
            lambda p: np.log(-np.log1p(-p)),
            (0, 1),
            _log_gumbel,
            _log_gumbel_tail,
        ),
        Link(
            "loglog",
            lambda eta: jnp.exp(_log_gumbel_tail(-eta)),
            lambda p: -np.log(-np.log(p)),
            (0, 1),
            lambda eta: _log_gumbel_tail(-eta),
            lambda eta: _log_gumbel(-eta),
        ),
        Link("sqrt", jnp.square, np.sqrt, log=lambda eta: 2 * jnp.log(eta)),
        Link("inverse", jnp.reciprocal, np.reciprocal),
        Link("inverse_squared", jax.lax.rsqrt, lambda mean: mean**-2.0),
    )
}


def _from_function(inverse: Function) -> Link:
    context = "It is called with one linear predictor, and returns one number."
    with explaining_failure("The inverse link", context):
        values = np.asarray(jax.jit(jax.vmap(inverse))(_GRID)).reshape(_GRID.shape)
    order = np.argsort(values)[: np.sum(~np.isnan(values))]
    if len(np.unique(values[order])) < 3:
        raise AutobiasError("The inverse link must be a smooth function that is not constant.")
    return Link(
        "custom", jnp.vectorize(inverse), lambda mean: np.interp(mean, values[order], _GRID[order])
    )


def as_link(link: LinkLike) -> Link:
    """The link with this name, or with this JAX function as its inverse."""
    if callable(link):
        return _from_function(link)
    if not isinstance(link, str) or link not in _LINKS:
        raise unknown("link", link, list(_LINKS))
    return _LINKS[link]
