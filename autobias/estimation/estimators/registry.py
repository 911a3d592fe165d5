"""The names by which estimators are asked for."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from autobias.core.errors import AutobiasError, unknown
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.bootstrap import Bootstrap
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.estimators.correction2 import Correction2
from autobias.estimation.estimators.empirical import Empirical, Unadjusted
from autobias.estimation.estimators.indirect import Indirect
from autobias.estimation.estimators.jackknife import Jackknife
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.estimation.estimators.mean import Mean
from autobias.estimation.estimators.median import Median, Mixed
from autobias.estimation.estimators.ml import ML
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.estimators.surveys import COUNTERPARTS, for_sampling

_KINDS: tuple[Any, ...] = (
    ML,
    Correction,
    Correction2,
    Mean,
    Median,
    Jeffreys,
    Empirical,
    Unadjusted,
    Jackknife,
    Bootstrap,
    Indirect,
)
_BY_NAME = {kind.name: kind for kind in _KINDS}
BUILT_IN = _BY_NAME | {Mixed.name: Mixed}


def register(*kinds: type[Estimator]) -> None:
    """Give names, and a place in saved results, to estimators that serve particular models."""
    for kind in kinds:
        _BY_NAME[kind.name] = BUILT_IN[kind.name] = kind


def is_estimator(method: Any) -> bool:
    """Whether `method` names or is an estimator, as opposed to a user's function of the data."""
    return isinstance(method, str | Estimator) or (
        isinstance(method, type) and issubclass(method, Estimator)
    )


def as_estimator(method: Any) -> Estimator:
    """The estimator that a `method=` argument stands for."""
    if not is_estimator(method) or (isinstance(method, str) and method not in _BY_NAME):
        raise unknown("method", method, list(_BY_NAME))
    method = _BY_NAME[method] if isinstance(method, str) else method
    return method() if isinstance(method, type) else method


def relabelled(method: Any, change: Callable[[Any], Any]) -> Any:
    """`method` with `change` applied to any labels of rows among its settings."""
    if not isinstance(method, Estimator) or BUILT_IN.get(method.name) is not type(method):
        return method
    settings = {field.name: getattr(method, field.name) for field in fields(method)}
    labels = (name for name in ("clusters", "groups") if settings.get(name) is not None)
    changes = {name: change(settings[name]) for name in labels}
    if "base" in settings:
        changes["base"] = relabelled(settings["base"], change)
    return replace(method, **changes) if changes else method


def clusters_of_method(method: Any) -> Any:
    """The labels of the rows that an estimator takes as dependent, as they were given."""
    estimator = as_estimator(method)
    if isinstance(estimator, Refitting):
        of_base = clusters_of_method(estimator.base)
        return estimator._given_clusters if of_base is None else of_base
    return estimator.clusters if isinstance(estimator, Unadjusted) else None


def with_clusters(method: Any, clusters: Any, is_sampled: bool) -> Any:
    """`method` with these clusters in place of any that it has, if its bias comes from the data."""
    if clusters is None:
        return method
    estimator = as_estimator(method)
    if is_sampled and type(estimator) is not ML:
        estimator = COUNTERPARTS.get(type(estimator), estimator)
    if isinstance(estimator, Refitting):
        estimator = replace(estimator, base=with_clusters(estimator.base, clusters, is_sampled))
    if isinstance(estimator, Jackknife) and (estimator.groups is None or estimator.are_clusters):
        return replace(estimator, groups=clusters, are_clusters=True)
    is_by_case = isinstance(estimator, Bootstrap) and estimator.kind == "case"
    if is_by_case or isinstance(estimator, Unadjusted):
        return replace(estimator, clusters=clusters)  # type: ignore[call-arg]
    return method


def for_data(method: Any, bound: BoundModel) -> Estimator:
    """The estimator that `method` stands for on these data."""
    estimator = as_estimator(method)
    return for_sampling(estimator, bound) if bound.data.is_sampled else estimator


def prepared(method: Any, bound: BoundModel) -> Estimator:
    """The estimator for `method`, checked against the model and ready to solve."""
    estimator = for_data(method, bound).prepare(bound)
    if not bound.likelihood.has_loglik and not estimator.takes_equations:
        raise AutobiasError(
            f"method={estimator.name!r} needs a log-likelihood. For an EstimatingFunction use "
            'method="empirical", or "unadjusted" for the plain root; a jackknife or case '
            'bootstrap takes base="unadjusted".'
        )
    return estimator
