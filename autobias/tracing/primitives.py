"""JAX's primitives in NumPy, which compiles nothing.

A value has two axes before its own, for directions of θ and for rows. Either may be 1 long.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from string import ascii_letters
from typing import Any

import numpy as np

from autobias.core.shapes import Array
from autobias.tracing.program import Operation

# An equation's parameters, which differ in name and type for each primitive.
Params = dict[str, Any]
Primitive = Callable[..., Array | list[Array]]

_LGAMMA_OVERFLOWS = 1e305
# Up to here a difference of log-gammas is good to 1e-10.
_BETALN_CANCELS = 1e4


def _past_batch(axes: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis + 2 for axis in axes)


def alike(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, with the same two leading axes."""
    batch = np.broadcast_shapes(*(array.shape[:2] for array in arrays))
    return [np.broadcast_to(array, batch + array.shape[2:]) for array in arrays]


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    def apply(_: Params, *arrays: Array) -> Array:
        rank = max(array.ndim for array in arrays)
        shapes = (a.shape[:2] + (1,) * (rank - a.ndim) + a.shape[2:] for a in arrays)
        return function(*map(np.reshape, arrays, shapes))

    return apply


def _slice(params: Params, array: Array) -> Array:
    strides = params["strides"] or (1,) * (array.ndim - 2)
    return array[:, :, *map(slice, params["start_indices"], params["limit_indices"], strides)]


def _dynamic_slice(params: Params, array: Array, *starts: Array) -> Array:
    for axis, (start, size) in enumerate(zip(starts, params["slice_sizes"], strict=True), start=2):
        index = np.clip(start, 0, array.shape[axis] - size)[..., None] + np.arange(size)
        shape = *start.shape, *(size if other == axis else 1 for other in range(2, array.ndim))
        array = np.take_along_axis(array, index.reshape(shape), axis)
    return array


def _broadcast(params: Params, array: Array) -> Array:
    lengths = dict(zip(params["broadcast_dimensions"], array.shape[2:], strict=True))
    spaced = (lengths.get(axis, 1) for axis in range(len(params["shape"])))
    return np.broadcast_to(
        array.reshape(*array.shape[:2], *spaced), array.shape[:2] + params["shape"]
    )


def _reshape(params: Params, array: Array) -> Array:
    order = params["dimensions"] or range(array.ndim - 2)
    return array.transpose(0, 1, *_past_batch(order)).reshape(array.shape[:2] + params["new_sizes"])


def _iota(params: Params) -> Array:
    line = np.arange(params["shape"][params["dimension"]], dtype=params["dtype"])[None, None]
    return _broadcast(params | {"broadcast_dimensions": (params["dimension"],)}, line)


def _dot(params: Params, a: Array, b: Array) -> Array:
    summed, paired = params["dimension_numbers"]
    for (one, other), flipped in (((a, b), False), ((b, a), True)):
        if a.ndim == b.ndim == 3 and summed[flipped] and one.shape[1] == other.shape[0] == 1:
            return one[:, 0] @ other[0].T
    left = ["Y", "Z", *ascii_letters[: a.ndim - 2]]
    right = ["Y", "Z", *ascii_letters[26:][: b.ndim - 2]]
    for i, j in zip((*summed[0], *paired[0]), (*summed[1], *paired[1]), strict=True):
        right[j + 2] = left[i + 2]
    free = [name for name in left[2:] + right[2:] if (name in left) != (name in right)]
    result = ["Y", "Z", *(left[i + 2] for i in paired[0]), *free]
    return np.einsum("{},{}->{}".format(*map("".join, (left, right, result))), a, b, optimize=True)


def _cumulative_sum(params: Params, array: Array) -> Array:
    flip = partial(np.flip, axis=params["axis"] + 2) if params["reverse"] else np.asarray
    return flip(np.cumsum(flip(array), params["axis"] + 2))


def _gather(params: Params, array: Array, indices: Array) -> Array:
    """XLA's gather, as one index for each axis of `array`. Those out of bounds are clipped."""
    numbers = params["dimension_numbers"]
    rank = len(numbers.offset_dims) + indices.ndim - 3
    listed = [axis for axis in range(rank) if axis not in numbers.offset_dims]
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    batched = {axis: listed[other] for axis, other in paired}
    offsets = iter(numbers.offset_dims)

    def along(axis: int, length: int) -> Array:
        return np.arange(length).reshape(length, *(1,) * (rank - axis - 1))

    index = [along(-2, array.shape[0]), along(-1, array.shape[1])]
    for axis, size in enumerate(params["slice_sizes"]):
        length = array.shape[axis + 2]
        start = along(batched[axis], length) if axis in batched else np.zeros((), int)
        if axis in numbers.start_index_map:
            start = indices[..., numbers.start_index_map.index(axis)].clip(0, length - size)
            start = np.expand_dims(start, _past_batch(numbers.offset_dims))
        is_sliced = axis not in batched and axis not in numbers.collapsed_slice_dims
        index.append(start + along(next(offsets), size) if is_sliced else start)
    return array[tuple(index)]


def _pad(params: Params, array: Array, fill: Array) -> Array:
    for axis, (before, after, between) in enumerate(params["padding_config"], start=2):
        length = array.shape[axis]
        places = before + np.arange(length) * (between + 1)
        wanted = np.arange(before + length + max(length - 1, 0) * between + after)
        source = np.where(np.isin(wanted, places), np.searchsorted(places, wanted), length)
        shape = *fill.shape, *array.shape[2:axis], 1, *array.shape[axis + 1 :]
        border = np.broadcast_to(np.expand_dims(fill, tuple(range(2, array.ndim))), shape)
        array = np.concatenate(alike([array, border]), axis).take(source, axis)
    return array


def _sort(params: Params, *arrays: Array) -> list[Array]:
    whole = alike(arrays)
    axis = params["dimension"] + 2
    order = np.lexsort(whole[: params["num_keys"]][::-1], axis)
    return [np.take_along_axis(array, order, axis) for array in whole]


def _bitcast(params: Params, array: Array) -> Array:
    """Between types of one width. The array may be held in a wider one than JAX's."""
    dtype = np.dtype(params["new_dtype"])
    return array.astype(f"{array.dtype.kind}{dtype.itemsize}").view(dtype)


def _polynomial(x: Array, *coefficients: Array) -> Array:
    return reduce(lambda total, term: total * x + term, reversed(coefficients), np.zeros_like(x))


def _reduction(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda params, array: function(array, _past_batch(params["axes"]))


# Python's own special functions serve, since SciPy's take a quarter of a second to import.
_erf = np.vectorize(math.erf, otypes=[float])
_erfc = np.vectorize(math.erfc, otypes=[float])


def _lgamma(x: Array) -> Array:
    # Python raises an error at a pole, and where the value overflows.
    is_infinite = ((x <= 0) & (x == np.floor(x))) | (x > np.float64(_LGAMMA_OVERFLOWS))
    finite = np.vectorize(math.lgamma, otypes=[float])(np.where(is_infinite, 1, x))
    return np.where(is_infinite, np.inf, finite)


def _digamma(x: Array) -> Array:
    """For positive x, from ψ(x) = ψ(x + 1) − 1/x and the asymptotic series at x + 100."""
    steps = np.arange(100.0)
    z = x + np.float64(len(steps))
    series = np.log(z) - 1 / (2 * z) - 1 / (12 * z**2) + 1 / (120 * z**4) - 1 / (252 * z**6)
    return np.where(x > 0, series - (1 / (x[..., None] + steps)).sum(-1), np.nan)


def _betaln(a: Array, b: Array) -> Array:
    """For positive arguments, and NaN where they are so large that the terms cancel."""
    is_accurate = (a > 0) & (b > 0) & (a + b < _BETALN_CANCELS)
    return np.where(is_accurate, _lgamma(a) + _lgamma(b) - _lgamma(a + b), np.nan)


_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
select = _elementwise(lambda which, *cases: np.choose(which, cases, mode="clip"))
# Those that the linear part of a model may use.
SIMPLE: dict[str, Primitive] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    "select_n": select,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "iota": _iota,
    "dot_general": _dot,
    "cumsum": _cumulative_sum,
    "copy": lambda p, a: a,
    "convert_element_type": lambda p, a: a.astype(p["new_dtype"]),
    "integer_pow": lambda p, a: a ** p["y"],
    "squeeze": lambda p, a: a.squeeze(_past_batch(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(0, 1, *_past_batch(p["permutation"])),
    "rev": lambda p, a: np.flip(a, _past_batch(p["dimensions"])),
    "reduce_sum": _reduction(np.sum),
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"] + 2),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"] + 2, 0)),
    "stack": lambda p, *arrays: np.stack(alike(arrays), p["axis"] + 2),
    "concatenate": lambda p, *arrays: np.concatenate(alike(arrays), p["dimension"] + 2),
}

_SAME_IN_NUMPY = (
    *("abs", "sign", "floor", "ceil", "pow", "square", "sqrt", "cbrt", "exp2", "expm1", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "logaddexp"),
)
_FURTHER_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY},
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda lower, x, upper: np.clip(x, lower, upper),
    "round": np.rint,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "stop_gradient": np.asarray,
    "add_any": np.add,
    "polynomial": _polynomial,
    "erf": _erf,
    "erfc": _erfc,
    "lgamma": _lgamma,
    "digamma": _digamma,
    "betaln": _betaln,
    "bessel_i0e": lambda x: np.i0(x) * np.exp(-np.abs(x)),
    "xlogy": lambda x, y: np.where(x == 0, 0, x * np.log(y)),
    "xlog1py": lambda x, y: np.where(x == 0, 0, x * np.log1p(y)),
    "data_times_log": np.multiply,
}
ELEMENTWISE = {*_ELEMENTWISE, *_FURTHER_ELEMENTWISE}
# With those that only the check of a kernel uses. It forgives their differing from JAX at an edge.
ALL: dict[str, Primitive] = {
    **SIMPLE,
    **{name: _elementwise(function) for name, function in _FURTHER_ELEMENTWISE.items()},
    "bitcast_convert_type": _bitcast,
    "gather": _gather,
    "pad": _pad,
    "sort": _sort,
    "reduce_max": _reduction(np.max),
    "reduce_min": _reduction(np.min),
    "reduce_prod": _reduction(np.prod),
    "reduce_and": _reduction(np.all),
    "reduce_or": _reduction(np.any),
}


def apply(op: Operation, inputs: Sequence[Array]) -> list[Array]:
    """The results of an operation that is listed."""
    results = ALL[op.name](op.equation and op.equation.params, *inputs)
    if isinstance(results, list):
        return results
    if op.equation is not None and op.name == "dot_general":
        results = results.reshape(results.shape[:2] + op.equation.outvars[0].aval.shape)
    return [results]
