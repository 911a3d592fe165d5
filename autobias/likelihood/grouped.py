"""What the kinds of model whose rows are tied together in groups have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np

from autobias.core.arrays import node
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import Groups

# The keys in `x` of each row's group, and of the effect that its unit starts from or truly has.
GROUP, EFFECT = "(group)", "(effect)"


@dataclass(frozen=True, eq=False)
class GroupedLoglik:
    """Stands in a `Model` for a log-likelihood that is no plain sum of a function of each row."""

    # How messages speak of such a model.
    what: ClassVar[str]
    # How many numbers follow θ in the traced function.
    shifts: ClassVar[int] = 0

    of_row: Callable[..., Any]

    def traced(self, theta: Any, flat: Array, y: Any, x: Any) -> Any:
        """What the kernel computes of one row. `flat` is θ followed by any `shifts`."""
        return self.of_row(theta, y, x)

    def __call__(self, theta: Any, y: Any, x: Any) -> NoReturn:
        raise AutobiasError(f"The rows of {self.what} have no separate log-likelihoods.")


@node
class Grouped(Likelihood):
    """Its sums over groups run in NumPy."""

    is_rowwise: ClassVar[bool] = False
    is_traceable: ClassVar[bool] = False

    groups: Groups

    def with_products(self) -> Any:
        return self


def read_group(x: Any) -> Groups:
    """Number the groups in `x`, which may have lost some of its rows."""
    if not isinstance(x, dict) or GROUP not in x:
        raise AutobiasError(f"This model needs a design like fit.x, with the key {GROUP!r}.")
    labels, index = np.unique(x[GROUP], return_inverse=True)
    return Groups(index, len(labels))
