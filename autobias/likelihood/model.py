"""The model a user writes, the settings for its expectations, and both as plain data."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import equinox as eqx
import jax
import numpy as np

from autobias.core.errors import AutobiasError, check_count, unknown
from autobias.core.shapes import Tree
from autobias.io.records import Missing, Record, first_missing
from autobias.likelihood.parameters import Layout, make_box
from autobias.likelihood.support import Support
from autobias.likelihood.terms import Names

MOST_RANDOM = 3


@dataclass(frozen=True)
class Exact:
    """Expectations by enumeration, a window of counts or quadrature.

    Args:
        nodes: The least number of nodes for each observation. By default the smallest rule
            that passes its checks is used. Under `jit`, where no rule can be chosen, this is
            the size of the rule.
    """

    nodes: int | None = None

    def __post_init__(self) -> None:
        if self.nodes is not None and check_count("nodes", self.nodes, 8) > 16384:
            raise AutobiasError(f"nodes can be at most 16,384; got {self.nodes:,}.")


@dataclass(frozen=True)
class MonteCarlo:
    """Expectations by simulation.

    Args:
        draws: Simulated responses for each distinct row of `x`, or simulated data sets for a
            joint model. The default spends a fixed budget, so it falls as the data grow.
    """

    draws: int | None = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, 32)


_EXPECTATIONS = {
    "exact": Exact(),
    "monte_carlo": MonteCarlo(),
    "auto": "auto",
    "observed": "observed",
}


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Function:
    """Keeps a plain function out of a pytree's leaves."""

    function: Callable[..., Any]


def _as_static(function: Callable[..., Any]) -> Tree:
    is_leaf = jax.tree_util.all_leaves([function])
    return _Function(function) if is_leaf else function


def _callable(stored: Tree) -> Callable[..., Any]:
    return stored.function if isinstance(stored, _Function) else stored


class Model(eqx.Module):
    """A log-likelihood, with anything else that is known about it.

    Args:
        loglik: `loglik(theta, y, x)`, or `loglik(theta, y)` without covariates: the normalised
            log-density of one observation, written with `jax.numpy`.
        support: Where the response lives, from `autobias.support`. Inferred when left out.
        sample: `sample(key, theta, x)`, or `sample(key, theta)`, draws one observation. Needed
            only for vector responses and joint models.
        constraints: Bounds that guide the solver, such as `{"phi": support.positive}`. Keys
            name parameters or parts of `theta`; a pytree shaped like `theta`, or one support
            for all of it, also works. Bias is always reduced in `theta` itself.
        expectation: "auto", "exact", "monte_carlo", or a configured `Exact` or `MonteCarlo`.
            "observed" takes none, for a partial or conditional likelihood: the observed
            information stands in for the expected, so "mean" maximises ℓ + ½ log det j.
        joint: Whether `loglik` and `sample` see the whole data set at once (dependent data).
        names: A label for each entry of the flattened `theta`. One that is a key of `theta` goes to
            that key, wherever it stands.
        random: The number of random effects, up to 3. `loglik` and any `sample` then take a last
            argument `u`: that many standard normal draws, which the rows of a cluster share.
    """

    _loglik: Tree
    _sample: Tree
    support: Support | None = eqx.field(static=True)
    _constraints: tuple[jax.tree_util.PyTreeDef, tuple[Support | None, ...]] = eqx.field(
        static=True
    )
    expectation: str | Exact | MonteCarlo = eqx.field(static=True)
    joint: bool = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    # The default serves models that were pickled without one.
    random: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        loglik: Callable[..., Any],
        support: Support | None = None,
        sample: Callable[..., Any] | None = None,
        constraints: Tree = None,
        expectation: str | Exact | MonteCarlo = "auto",
        joint: bool = False,
        *,
        names: Sequence[str] | None = None,
        random: int = 0,
    ) -> None:
        if not callable(loglik):
            raise AutobiasError(
                "The model must be a Model or a function loglik(theta, y, x); got "
                f"{type(loglik).__name__}."
            )
        if support is not None and not isinstance(support, Support):
            raise AutobiasError(
                "support must come from autobias.support, such as support.positive or "
                f"support.categorical(3); got {support!r}."
            )
        if sample is not None and not callable(sample):
            raise AutobiasError("sample must be a function sample(key, theta, x).")
        if not isinstance(expectation, Exact | MonteCarlo) and expectation not in _EXPECTATIONS:
            raise unknown("expectation", expectation, list(_EXPECTATIONS))
        if names is not None and len(set(map(str, names))) < len(names):
            raise AutobiasError("The parameters' names must all differ.")
        self.random = check_count("random", random, 0)
        if random > MOST_RANDOM:
            raise AutobiasError(
                f"Quadrature serves at most {MOST_RANDOM} random effects for each cluster, and "
                f"this model has {random:,}. Leave some out."
            )
        if random and (joint or expectation == "observed"):
            raise AutobiasError('random= goes with neither joint=True nor expectation="observed".')
        leaves, structure = jax.tree.flatten(constraints, is_leaf=lambda leaf: leaf is None)
        self._loglik = _as_static(loglik)
        self._sample = None if sample is None else _as_static(sample)
        self.support = support
        self._constraints = (structure, tuple(leaves))
        self.expectation = expectation
        self.joint = bool(joint)
        self.names = names if names is None or isinstance(names, Names) else tuple(map(str, names))

    @property
    def loglik(self) -> Callable[..., Any]:
        return _callable(self._loglik)

    @property
    def sample(self) -> Callable[..., Any] | None:
        return _callable(self._sample)

    @property
    def constraints(self) -> Tree:
        return jax.tree.unflatten(*self._constraints)

    def __repr__(self) -> str:
        name = getattr(self.loglik, "__name__", type(self.loglik).__name__)
        return f"{type(self).__name__}({name}, support={self.support}, joint={self.joint})"


class EstimatingFunction(Model):
    """Estimating functions in place of a log-likelihood, for `method="empirical"`.

    Args:
        equations: `equations(theta, y, x)`, or `equations(theta, y)`: one observation's
            contribution, with one entry for each parameter and mean zero at the truth.
        constraints: As for `Model`.
        names: As for `Model`.
    """

    def __init__(
        self,
        equations: Callable[..., Any],
        constraints: Tree = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(equations, constraints=constraints, names=names)


def as_model(model: Model | Callable[..., Any]) -> Model:
    """Wrap a bare log-likelihood."""
    return model if isinstance(model, Model) else Model(model)


def rule_settings(model: Model) -> Any:
    """The model's `Exact` or `MonteCarlo`, or "auto" or "observed"."""
    rule = model.expectation
    return _EXPECTATIONS[rule] if isinstance(rule, str) else rule


def with_support(model: Model, support: Support | None) -> Model:
    """The same model, carrying an inferred support."""
    if support == model.support:
        return model
    settings = (model.sample, model.constraints, model.expectation, model.joint)
    return Model(model.loglik, support, *settings, names=model.names, random=model.random)


_RULES: dict[str, type[Exact | MonteCarlo]] = {"Exact": Exact, "MonteCarlo": MonteCarlo}


def support_record(support: Support | None) -> Record | None:
    if support is None:
        return None
    return {field.name: getattr(support, field.name) for field in fields(support)}


def restored_support(record: Record | None) -> Support | None:
    return None if record is None else Support(**record)


def model_record(model: Model, layout: Layout) -> Record:
    rule = model.expectation
    box = make_box(model.constraints, layout)
    return {
        "is_equations": isinstance(model, EstimatingFunction),
        "function": model.loglik,
        "sample": model.sample,
        "support": support_record(model.support),
        "bounds": box and np.array(box),
        "expectation": rule if isinstance(rule, str) else [type(rule).__name__, asdict(rule)],
        "joint": model.joint,
        "random": model.random,
    }


def _with_given(record: Record, given: Any) -> Record:
    """The record with the functions of the model that the user passed again."""
    model = as_model(given)
    if isinstance(given, Model) and isinstance(model, EstimatingFunction) != record["is_equations"]:
        kind = "an EstimatingFunction" if record["is_equations"] else "a log-likelihood"
        raise AutobiasError(f"This fit was made from {kind}. Pass the same as model=.")
    support = support_record(model.support)
    stored = record["support"]
    if support and stored and not first_missing(stored) and model.support != Support(**stored):
        raise AutobiasError(
            f"The model's support is {model.support}, but the fit's was {Support(**stored)}. Pass "
            "the model that was fitted."
        )
    sample = record["sample"] and (model.sample or record["sample"])
    record = record | {"function": model.loglik, "sample": sample, "support": support or stored}
    for part in ("sample", "support"):
        if first_missing(record[part]):
            raise AutobiasError(
                f"The fit's model had a {part}= made of your own functions, which a file does not "
                "hold. Pass the whole Model as model=."
            )
    return record


def restored_model(record: Record, layout: Layout, given: Any = None) -> Model | Missing:
    """The model, with its functions from `given` if that is a `Model` or a bare function."""
    record = record if given is None else _with_given(record, given)
    if missing := first_missing(record):
        return missing
    names = Names.of(layout.names, layout.terms)
    bounds = None
    rule = record["expectation"]
    if record["bounds"] is not None:
        ends = zip(names, record["bounds"].T.tolist(), strict=True)
        bounds = {name: Support(*pair) for name, pair in ends if np.isfinite(pair).any()}
    if record["is_equations"]:
        return EstimatingFunction(record["function"], bounds, names=names)
    rule = rule if isinstance(rule, str) else _RULES[rule[0]](**rule[1])
    support = restored_support(record["support"])
    settings = support, record["sample"], bounds, rule, record["joint"]
    return Model(record["function"], *settings, names=names, random=record.get("random", 0))
