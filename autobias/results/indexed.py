"""The fit of a log-likelihood that indexes a long vector of parameters, made in linear time."""

import copy
from functools import cached_property
from itertools import compress
from typing import Any, Self

import jax
import numpy as np

from autobias.core.arrays import under_transformation
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Array, Components, Flag, Limits, Matrix, Scalar, Tree
from autobias.core.snapshots import snapshot_of_code
from autobias.core.status import Status
from autobias.estimation.binding import MANY_PARAMETERS, check_dense, copied
from autobias.estimation.estimators.base import AdjustedScore
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.estimators.ml import ML
from autobias.estimation.estimators.registry import as_estimator
from autobias.estimation.recipe import restored_key, restored_method, solve, stored_weights
from autobias.estimation.solution import UnitEffects
from autobias.inference.leverage import LeverageOne
from autobias.inference.targets import as_texts, read_hypothesis
from autobias.io.records import Record
from autobias.likelihood.absorbed import (
    LEAST_UNITS,
    WithEveryEffect,
    absorbing_model,
    effects_in,
    indexed,
    longest_vector,
    without_effects,
)
from autobias.likelihood.data import read_data
from autobias.likelihood.frequencies import noting_weights
from autobias.likelihood.grouped import GroupedLoglik
from autobias.likelihood.model import (
    Model,
    MonteCarlo,
    as_model,
    restored_model,
    rule_settings,
    with_support,
)
from autobias.likelihood.parameters import Layout, flatten
from autobias.results.abstract_fit import Inference
from autobias.results.fit import Call, Fit, describe_fit
from autobias.results.hypothesis import HypothesisTest
from autobias.results.storing import Given, Restored, layout_record, no_code, restored_layout
from autobias.results.summary import Summary, summarise

_SHOWN = 5
# The fields of `UnitEffects`, by their names in a record.
_STORED_EFFECTS = "values", "estimates", "own", "slopes"


def made_fit(call: Call, solver: Any = None) -> Fit:
    """The fit, with its warnings given."""
    fit: Fit | None = _by_absorbing(call, solver)
    if fit is None:
        fit = Fit(*solve(*call, solver=solver))
    return fit._announced()


def _by_absorbing(call: Call, solver: Any) -> "IndexedFit | None":
    is_long = sum(map(np.size, jax.tree.leaves(call.init))) > LEAST_UNITS
    if not is_long or call.x is None or call.y is None or under_transformation(call):
        return None
    model = as_model(call.model)
    flat, layout = flatten(call.init, "init", model.names)
    if (position := longest_vector(layout)) is None:
        return None
    estimator = as_estimator(call.method)
    rule = rule_settings(model)
    is_plain = type(model) is Model and not isinstance(model.loglik, GroupedLoglik)
    is_served = isinstance(estimator, AdjustedScore) or type(estimator) in (ML, Correction)
    if (
        not (is_plain and is_served)
        or model.joint
        or model.random
        or rule == "observed"
        or type(rule) is MonteCarlo
    ):
        return None
    try:
        data = read_data(call.y, call.x, call.weights, joint=False, allow_infinite_x=True)
        held = layout.assignments({} if call.fixed is None else call.fixed)
        found = indexed(model, flat, layout, position, data)
        if found is None or data.is_sampled or found.is_effect[list(held)].any():
            return None
        fixed = {layout.names[j]: value for j, value in held.items()}
        settings = found.init, call.method, data.stated_weights, fixed, call.key, data.origin
        common = Fit(*solve(found.model, data.y, found.x, *settings, solver))
    except AutobiasError:
        # The whole matrix has more remedies, and names the effects in its errors.
        if layout.size > MANY_PARAMETERS:
            raise
        return None
    if common.status != Status.CONVERGED and layout.size <= MANY_PARAMETERS:
        return None
    kept = {"y": data.y, "x": found.x["x"], "weights": data.stated_weights}
    kept |= {"init": copied(call.init), "method": common._recipe.method}
    kept["model"] = snapshot_of_code(with_support(model, model.support or common.model.support))
    effects = common._whole.kind.unit_effects(common._whole)
    return IndexedFit(common, effects, layout, call._replace(**kept), position)


def _with_subscripts(x: Tree) -> Tree:
    """With the vector absorbed nothing else may need integers, and then `x` was kept as floats."""
    if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(x)):
        return x

    def if_whole(leaf: Array) -> Array:
        is_whole = (abs(leaf) < np.iinfo(np.int32).max).all() and not (leaf % 1).any()
        return leaf.astype(int) if is_whole else leaf

    return jax.tree.map(if_whole, x)


@jax.tree_util.register_pytree_node_class
class IndexedFit(Fit):
    """A `Fit` whose estimates and standard errors were found with the vector absorbed.

    Whatever else involves that vector's entries is left to a fit with the whole information
    matrix, which is made when it is first needed.

    Attributes:
        common: The fit of the other parameters alone. Its tests, intervals, bootstraps and studies
            take time linear in the units.
    """

    _RECORD = "indexed fit"
    _QUICKER = "fit.common has the other parameters alone, and does all this in linear time."

    def __init__(
        self, common: Fit, effects: UnitEffects, layout: Layout, call: Call, position: int
    ) -> None:
        self.common = common
        self._effects = effects
        self._layout = layout
        self._call = call
        self._is_effect = effects_in(layout, position)
        self.coef = self._joined(common.coef, effects.estimates)
        self._se = self._joined(common._flat_se, effects.se(common._point[1].cov))
        self.model = common.model and noting_weights(call.model, call.weights.values)
        for name in ("loglik", "status", "iterations", "n", "method", "notes", "_label"):
            setattr(self, name, getattr(common, name))
        self._free = common._free + len(effects.values)
        self._is_sandwich = False
        self._is_quasi = common._is_quasi
        self._is_sampled = common._is_sampled
        self._robust = common._robust
        self._position = position
        if common._leverage_one is not None:
            spread = self._moves @ common._point[0].inverse
            self._leverage_one = LeverageOne(*(axes @ spread.T for axes in common._leverage_one))
            self._se = np.where(self._leverage_one.parameters, np.nan, self._se)
        self._is_on_edge = common._is_on_edge
        self._model_errors, self.mc_error = common._model_errors, np.zeros_like(self.coef)
        if (lost := self._joined(0 * common.coef, ~np.isfinite(effects.estimates)) == 1).any():
            self.status = Status.INFINITE if common.converged else common.status
            self.notes += (
                f"The maximum likelihood estimate is infinite in {self._layout.describe(lost)}, "
                'as when the responses of a unit are all alike. Use method="mean" for finite '
                "estimates.",
            )
        self._facts = describe_fit(self)

    def _joined(self, common: Components | int, effects: Components | int) -> Components:
        whole = np.empty(len(self._is_effect), self.common.coef.dtype)
        whole[~self._is_effect] = common
        whole[self._is_effect] = effects
        return whole

    @cached_property
    def _moves(self) -> Matrix:
        """How each parameter follows the common ones' working coordinates."""
        basis = self.common._point[0].basis
        moves = np.empty((len(self.coef), basis.shape[1]), self.coef.dtype)
        moves[~self._is_effect] = basis
        moves[self._is_effect] = np.where(
            np.isfinite(self._effects.estimates), -self._effects.slopes, 0
        ).T
        return moves

    @property
    def _flat_se(self) -> Components:
        return self._se

    @property
    def _estimated(self) -> Flag:
        return self._joined(self.common._estimated, 1) == 1

    @property
    def bic(self) -> Scalar:
        return self._criterion(np.log(self.n))

    @cached_property
    def cov(self) -> Matrix:  # type: ignore[override]
        """The whole covariance, if memory holds it."""
        check_dense(len(self.coef), 1, f"fit.se has the standard errors. {self._QUICKER}")
        own = np.diag(self._joined(0, self._effects.variances))
        cov = self._moves @ self.common._point[1].cov @ self._moves.T + own
        return np.where(np.isnan(self._se + self._se[:, None]), np.nan, cov)

    @cached_property
    def _dense(self) -> Fit:
        """With this fit's covariance, which allows for each unit's few rows, as that one cannot."""
        fit = copy.copy(self._with_every_effect)
        fit._robust, fit._leverage_one = self._robust, self._leverage_one
        if self.converged and fit.converged:
            coordinates, found = fit._point
            cov = coordinates.inverse @ np.nan_to_num(self.cov) @ coordinates.inverse.T
            fit._location = coordinates, found._replace(cov=cov.astype(found.cov.dtype))
        return fit

    @cached_property
    def _with_every_effect(self) -> Fit:
        origin = self.common._whole.data.origin
        check_dense(len(self.coef), len(self._call.y), self._QUICKER)
        if len(self.coef) > MANY_PARAMETERS:
            warn(
                f"This inverts a matrix of {len(self.coef):,} rows, which is slow. {self._QUICKER}"
            )
        start = self._layout.unflatten(self.coef) if self.converged else self._call.init
        given = as_model(self._call.model)
        settings = given.support, given.sample, given.constraints, given.expectation
        model = Model(WithEveryEffect(given.loglik), *settings, names=given.names)
        return Fit(*solve(*self._call._replace(model=model, init=start), origin))

    @property
    def _location(self) -> Any:  # type: ignore[override]
        return self._dense._location

    def _bind(self) -> Any:  # type: ignore[override]
        return self._dense._bind()

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        if how.method in ("profile", "score") and not self._is_effect[positions].any():
            among_common = np.cumsum(~self._is_effect)[positions] - 1
            return self.common._limits(level, how, among_common.tolist())
        return super()._limits(level, how, positions)

    def _tested(self, hypothesis: Any, level: float, how: Inference) -> HypothesisTest:
        names = list(hypothesis) if isinstance(hypothesis, dict) else as_texts(hypothesis)
        if as_texts(names) and how.method in ("wald", "score", "lr"):
            try:
                is_common = len(read_hypothesis(hypothesis, self.common._layout).shift) > 0
            except AutobiasError:
                is_common = False
            named = [
                j for name in names if self._layout.has(name) for j in self._layout.positions(name)
            ]
            if is_common and not self._is_effect[named].any():
                return self.common._tested(hypothesis, level, how)
        return super()._tested(hypothesis, level, how)

    def robust(self, kind: str = "HC1", clusters: Any = None) -> Any:
        """A unit's few rows give no robust variance for its effect, so that stays the model's."""
        common = self.common.robust(kind, clusters)
        return IndexedFit(common, self._effects, self._layout, self._call, self._position)

    def _check_unchanged(self) -> None:
        self.common._check_unchanged()

    def _arguments(self) -> Call:
        return self._call

    def _refitted(self, call: Call, solver: Any, has_new_data: bool) -> Any:
        no_code(call.model, "model")
        return made_fit(call, solver)

    def _summary(self, *arguments: Any, **named: Any) -> Summary:
        """With only the first entries of the vector."""
        title, facts, (table,), notes = super()._summary(*arguments, **named)._parts
        is_shown = ~self._is_effect | (np.cumsum(self._is_effect) <= _SHOWN)
        table = table._replace(rows=list(compress(table.rows, is_shown)))
        left = f"{(~is_shown).sum():,} more effects are in to_frame()."
        return summarise(title, facts, [table], [left, *notes])

    def __repr__(self) -> str:
        return str(self.summary())

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> Fit:
        return Fit.tree_unflatten(static, arrays)

    def _record(self) -> Record:
        return {
            "common": self.common._record(),
            "effects": dict(zip(_STORED_EFFECTS, self._effects, strict=True)),
            "parameters": layout_record(self._layout),
            "model": self._model_record,
            "init": flatten(self._call.init, "init")[0],
        }

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        layout = restored_layout(record["parameters"], given.init)
        model: Any = restored_model(record["model"], layout, given.model)
        position = longest_vector(layout)
        assert position is not None
        for_common = given._replace(
            model=given.model and absorbing_model(model, layout, position),
            init=given.init and without_effects(given.init, position),
        )
        common = Fit._restored(record["common"], for_common)
        problem = common._problem
        names = common.names
        method = given.method or restored_method(problem["method"])
        fixed = {names[j]: value for j, value in problem["fixed"].items()}
        data = problem["y"], _with_subscripts(problem["x"]["x"]), layout.unflatten(record["init"])
        call = Call(
            model, *data, method, stored_weights(problem), fixed, restored_key(problem["key"])
        )
        effects = UnitEffects(*(record["effects"][name] for name in _STORED_EFFECTS))
        fit = cls(common, effects, layout, call, position)
        fit._model_record = record["model"]
        return fit

    def _check_given(self) -> None:
        self.common._check_given()

    def __reduce__(self) -> tuple[Any, ...]:
        return Restored.__reduce__(self)
