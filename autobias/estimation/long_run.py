"""Getting a model ready for a long run of data sets, where work done once can pay for itself."""

from dataclasses import replace

from autobias.core.arrays import quietly
from autobias.core.shapes import Vector
from autobias.estimation.bound import BoundModel
from autobias.expectation.clusters.enumerated import Enumerated
from autobias.expectation.shortcuts.finding import find_shortcut
from autobias.likelihood.grouped import Grouped
from autobias.likelihood.integrated import Integrated

# A table takes about as long to make as host fits on this many numbers.
_WORTH_A_TABLE = 5 * 10**5


def for_long_run(bound: BoundModel, phi: Vector, count: int, fits: int = 1) -> BoundModel:
    """The model with any shortcut near `phi` that repays `fits` on each of `count` data sets."""
    likelihood, expectation = bound.likelihood, bound.expectation
    if expectation is None:
        return bound
    if isinstance(likelihood, Integrated) and isinstance(expectation.rule, Enumerated):
        assert expectation.domain is not None
        clusters = count * fits * likelihood.groups.count
        rule = expectation.rule.for_long_run(likelihood, expectation.domain, clusters)
        return replace(bound, expectation=replace(expectation, rule=rule))
    if bound.is_random or isinstance(likelihood, Grouped) or likelihood.response.shape:
        return bound
    if bound.traced or not bound.estimator._takes_shortcut:
        return bound
    may_compile = not bound.mapper(count, 1, fits).on_host
    if not may_compile and count * fits * bound.work < _WORTH_A_TABLE:
        return bound
    cov = quietly(bound.moments)(phi).inverse.matrix
    return replace(bound, shortcut=find_shortcut(likelihood, expectation, phi, cov, may_compile))
