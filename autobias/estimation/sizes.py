"""How much memory drawn data take at the least, known before any is drawn."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, check_count
from autobias.core.memory import check_memory
from autobias.estimation.binding import bind, response_shape
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.bootstrap import Bootstrap
from autobias.estimation.estimators.indirect import Indirect
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.resampling import Scheme
from autobias.likelihood.clustering import clustered
from autobias.likelihood.data import read_data
from autobias.likelihood.model import as_model
from autobias.likelihood.parameters import flatten

# More identical rows than this are not written out for an expectation.
_MOST_WRITTEN_OUT = 2**20
# Relative, and loose enough for a value that was held in float32.
_SAME_VALUE = 1e-6


class Size(NamedTuple):
    """One data set's rows, the numbers in all of them, and their bytes."""

    rows: int
    numbers: int
    bytes: int

    def check(self, copies: int, by_row: int, remedy: str) -> None:
        """Refuse work on these many `copies` of the data, with `by_row` more numbers a row."""
        size = f"{self.numbers:,} numbers" if self.numbers != self.rows else f"{self.rows:,} rows"
        check_memory(
            copies * self.bytes + by_row * self.rows * float_type().itemsize,
            f"Work on a data set of {size}",
            remedy,
        )


def of_floats(rows: int, numbers: int) -> Size:
    """The size of data as the engine holds them."""
    return Size(rows, numbers, numbers * float_type().itemsize)


def drawn_size(model: Any, theta: Any, role: str, x: Any, n: Any) -> Size:
    """The size of a data set that the model would draw."""
    model = as_model(model)
    data = read_data(None, x, None, n, joint=model.joint, allow_infinite_x=True)
    shape = response_shape(model, flatten(theta, role, model.names)[1], data)
    rows = 1 if model.joint else data.n
    return of_floats(rows, rows * prod(shape))


def _check_known(bound: BoundModel, theta: Any) -> None:
    """Refuse two values for one parameter. The first-order theory is that of a correct model."""
    flat = flatten(theta, "theta")[0]
    if (differs := ~bound.free & ~np.isclose(bound.coordinates.origin, flat, _SAME_VALUE, 0)).any():
        raise AutobiasError(
            f"theta and fixed give different values for {bound.layout.describe(differs)}. Make "
            "them agree; study measures what holding a parameter at a wrong value does."
        )


def bind_design(
    model: Any,
    theta: Any,
    x: Any,
    n: Any,
    weights: Any,
    key: Any,
    fixed: Any = None,
    clusters: Any = None,
) -> BoundModel:
    """A model bound for its expectations. Identical rows count through one row's weight."""
    x = clustered(model, x, clusters)[0]
    if as_model(model).joint:
        drawn_size(model, theta, "theta", x, n).check(1, 0, "Lower n.")
    elif x is None and weights is None and n and check_count("n", n) > _MOST_WRITTEN_OUT:
        if int(n) > float(np.finfo(float_type()).max):
            raise AutobiasError(f"n is past the limit of what {float_type().name} holds. Lower it.")
        n, weights = None, np.array([n], float_type())
    bound = bind(model, theta, None, x, n=n, weights=weights, key=key, fixed=fixed)
    if fixed and not bound.traced:
        _check_known(bound, theta)
    return bound


def check_resamples(name: str, count: int, bound: BoundModel, scheme: Scheme | None = None) -> None:
    """Refuse more samples of one data set than can be drawn at once, as those within a fit are."""
    rows = bound.likelihood.length if scheme is None or scheme.rows is None else len(scheme.rows)
    numbers = rows * prod(bound.likelihood.response.shape)
    check_memory(
        count * (2 * numbers + rows) * float_type().itemsize,
        f"{name}={count:,} samples of {numbers:,} numbers each",
        f"Lower {name}; a few thousand serve most purposes.",
    )


def check_estimator(estimator: Estimator, bound: BoundModel) -> None:
    """`check_resamples` for an estimator that simulates, and for those that it corrects."""
    if isinstance(estimator, Bootstrap | Indirect):
        check_resamples("replicates", estimator.replicates, bound, estimator._scheme)
    if isinstance(estimator, Bootstrap):
        check_resamples("inner", estimator.inner, bound, estimator._scheme)
    if isinstance(estimator, Refitting):
        check_estimator(estimator.base, bound)
