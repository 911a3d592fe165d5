"""Checks that a quantity is smooth at a point, and that a corrected value is one it can take."""

from typing import Any

import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.errors import AutobiasError
from autobias.inference.functionals import Functional, Taylor, values_at

_WITHOUT_DERIVATIVES = (
    'Smooth it, or use method="simulation_average" with simulation intervals, which need no '
    "derivatives."
)


def check_finite(functional: Functional, value: np.ndarray, where: str) -> None:
    if (bad := ~np.isfinite(value)).any():
        raise AutobiasError(
            f"The quantity {functional.describe(bad)} is not finite at {where}. Look for a "
            "division by zero, an overflow, or the log or root of a negative number."
        )


def check_smooth(
    functional: Functional, theta: np.ndarray, axes: np.ndarray, taylor: Taylor, where: str
) -> None:
    """Refuse a τ whose derivatives at `theta` are not finite, or do not describe it nearby."""
    value, slopes, curvatures = taylor.value[0], taylor.slopes[0], taylor.curvatures[0]
    check_finite(functional, value, where)
    step = by_precision(1e-5, 1e-2)
    reaches = np.array([step, -step, 1, -1, 3, -3])[:, None, None]
    with np.errstate(all="ignore"):
        changes = values_at(functional.target, theta + reaches * axes) - value
        missed = changes[:2] - reaches[:2] * slopes - step**2 * curvatures / 2
        # What is left after two terms is far smaller than they are, unless there is a kink.
        spread = np.abs(slopes).max(axis=0) + np.abs(curvatures).max(axis=0)
        wide = np.nan_to_num(np.abs(changes[2:4]), posinf=0).max(axis=(0, 1))
        rounding = by_precision(1e-13, 1e-5) * (np.abs(value) + wide)
        kinked = ~(np.abs(missed).max(axis=(0, 1)) <= step * spread / 100 + rounding)
        moves = np.any(np.abs(changes) > 1e4 * rounding, axis=(0, 1))
    if (bad := kinked | ~np.isfinite(spread)).any():
        raise AutobiasError(
            f"The quantity {functional.describe(bad)} is not differentiable at {where}: it has a "
            f"kink, a jump or an infinite slope there. {_WITHOUT_DERIVATIVES}"
        )
    if (bad := (spread == 0) & moves).any():
        raise AutobiasError(
            f"The quantity {functional.describe(bad)} is flat at {where} but changes nearby, as a "
            "comparison or a rounded number does. It is not differentiable, and its standard "
            f"error would be 0. {_WITHOUT_DERIVATIVES}"
        )


def reachable(functional: Functional, theta: np.ndarray, axes: np.ndarray, box: Any) -> np.ndarray:
    """The least and greatest values of τ along some lines through `theta`, near and far."""
    directions = np.random.default_rng(0).normal(size=(16, len(axes))) @ axes
    reaches = np.geomspace(1e-2, 1e3, 32)
    points = theta + np.concatenate([[0], reaches[:-1], -reaches])[:, None, None] * directions
    values = values_at(functional.target, points)
    if box is not None:
        values[~box.holds(points).all(axis=-1)] = np.nan
    return np.stack([np.nanmin(values, axis=(0, 1)), np.nanmax(values, axis=(0, 1))])


def outside(corrected: np.ndarray, plugin: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Where a correction has left the range from `low` to `high` by more than rounding."""
    slack = 1e-9 * np.abs(plugin)
    return (corrected < low - slack) | (corrected > high + slack)
