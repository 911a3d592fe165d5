"""A family from the user's own log-likelihood."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError
from autobias.likelihood.calling import accepts
from autobias.likelihood.support import Support
from autobias.regression.families.base import Extra, Family, Outcome, Row, Start, Values
from autobias.regression.links import IDENTITY, Linked, LinkLike


@dataclass(frozen=True, repr=False)
class Custom(Family):
    """A family from a log-likelihood.

    Args:
        loglik: `loglik(y, mu, *parameters)`: the normalised log-density of one observation,
            where `mu` is the inverse link of the first predictor.
        support: Where the response lives, from `autobias.support`. Inferred when left out.
        link: The name of a link, or a JAX function that is the inverse link.
        parameters: The further parameters in order, with their ranges, such as
            `{"scale": support.positive}`. Each may have a predictor after a bar, through the log
            if it is positive and the logit if it is in the unit interval.
        mean: `mean(mu, *parameters)`, for predictions and effects, if that is not `mu` itself.
    """

    loglik: Callable[..., Any]
    support: Support | None = None
    link: LinkLike = "identity"
    parameters: Mapping[str, Support] | None = None
    mean: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        ranges = self.parameters or {}
        if not isinstance(ranges, Mapping) or not all(
            isinstance(name, str) and name not in ("beta", "offset") and isinstance(bounds, Support)
            for name, bounds in ranges.items()
        ):
            raise AutobiasError(
                'parameters must map names other than "beta" and "offset" to ranges, as in '
                f'{{"scale": support.positive}}; got {ranges!r}.'
            )
        if not callable(self.loglik) or not accepts(self.loglik, 2 + len(ranges)):
            raise AutobiasError(
                f"loglik must be a function of ({', '.join(['y', 'mu', *ranges])}). Declare any "
                'further arguments, as in parameters={"scale": support.positive}.'
            )
        super().__post_init__()

    def _extras(self) -> Sequence[Extra]:
        return [Extra(name, bounds) for name, bounds in (self.parameters or {}).items()]

    def _arguments(self, values: Values) -> list[Array]:
        return [values[key].value for key in ("beta", *(self.parameters or ()))]

    def _support(self, outcome: Outcome) -> Support | None:
        return self.support

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        return self.loglik(y, *self._arguments(values))

    def _mean(self, values: Values, x: Row) -> Linked:
        if self.mean is None:
            return values["beta"]
        return Linked(IDENTITY, self.mean(*self._arguments(values)))

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        # A positive parameter beside a location is most often a scale.
        spread = np.abs(y - mean) if self._link is IDENTITY else 1.0
        return {
            name: spread if (bounds.lower, bounds.upper) == (0, np.inf) else np.nan
            for name, bounds in (self.parameters or {}).items()
        }
