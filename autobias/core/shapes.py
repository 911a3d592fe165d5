"""What an array is, by its shape.

`*lanes` is empty for one data set and inside a trace, where `vmap` supplies the batch. On the host
it is one axis of data sets. Arrays over parameters have their lanes first. Arrays over rows end in
`*lanes rows`, so that the rows of other lanes are just more rows. There are p parameters, q of them
free, and k predictors in a row.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

if TYPE_CHECKING:
    Array: TypeAlias = np.ndarray[Any, Any]
    # Without lanes this is a plain number. Its uses are checked as an array's.
    _PerLane: TypeAlias = Array | Any
else:
    Array = _PerLane = jax.Array | np.ndarray

# Any nesting of arrays in tuples, dicts and nodes.
Tree: TypeAlias = Any

Flag: TypeAlias = Bool[_PerLane, "*lanes"]
Count: TypeAlias = Int[_PerLane, "*lanes"]
Scalar: TypeAlias = Float[_PerLane, "*lanes"]
# The positions of some lanes among others.
Lanes: TypeAlias = Int[Array, " lanes"]
Key: TypeAlias = UInt32[Array, "*lanes 2"]
Keys: TypeAlias = UInt32[Array, "samples *lanes 2"]

# The user's parameters, and vectors and matrices in working coordinates.
Theta: TypeAlias = Float[Array, "*lanes p"]
Vector: TypeAlias = Float[Array, "*lanes q"]
Directions: TypeAlias = Float[Array, "*lanes r q"]
Matrix: TypeAlias = Float[Array, "*lanes q q"]

# A vector response adds its own axes after the rows.
Responses: TypeAlias = Float[Array, "*lanes rows"]
Samples: TypeAlias = Float[Array, "samples *lanes rows"]
ByRow: TypeAlias = Float[Array, "*lanes rows"]
Predictors: TypeAlias = Float[Array, "k *lanes rows"]
RowMatrices: TypeAlias = Float[Array, "k k *lanes rows"]
AtNodes: TypeAlias = Float[Array, "nodes *lanes rows"]

# A value for each component of a function of the parameters, and limits for each.
Components: TypeAlias = Float[Array, "*lanes components"]
Limits: TypeAlias = Float[Array, "*lanes components probabilities"]
Probabilities: TypeAlias = Float[Array, " probabilities"]
