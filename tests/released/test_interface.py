"""The names, arguments and kinds of array that version 0.1.0 promised."""

import importlib
import inspect
import re

import jax
import numpy as np
import pytest

import autobias as ab
from autobias.classifier import BiasReducedClassifier
from models import linkage
from tests.estimation.likelihoods import EXPONENTIAL, TIMES, X, Y
from tests.released.cases import RELEASED, STUDY, adjusted, el_mean, linear_fit, rate_fit

_PARTS = ("estimators", "support", "families", "el", "indirect", "plot", "datasets", "classifier")
MODULES = ["autobias", *(f"autobias.{part}" for part in _PARTS)]
# What the manual does not show: hooks for JAX and scikit-learn, a step inside the estimators that
# refit, and the heading of a test's summary.
NOT_PUBLIC = re.compile(r"_.*|tree_(un)?flatten|set_\w+_request|n_features_in_|correct|title")


# Those that the changelog explains.
NEW_DEFAULTS = {
    ("autobias.bootstrap", "kind"): ["None"],
    ("autobias.regression.fit.RegressionFit.effect", "method"): ["None"],
}


# Every fit has these from one class.
INFERENCE = ("confint", "test", "summary", "to_frame")


def as_released(present, owner, released):
    """With the class's default method written out, and in the released order of the options.

    The released `**options` of a table passed `replicates` and `key` on to `confint`.
    """
    default = [repr(owner._DEFAULT_METHOD)]
    by_name = {p[0]: p[:2] + default if p[0] == "method" else p for p in present}
    assert {"replicates", "key"} <= set(by_name)
    by_name["options"] = ["options", "var_keyword"]
    positional = [p for p in by_name.values() if "positional" in p[1]]
    return positional + [by_name[p[0]] for p in released if "positional" not in p[1]]


def resolve(path):
    """The object at a dotted path, by the import that a user would write."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each parameter as its name, its kind and, if it has one, its default."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def breaks_calls(released, present):
    """Whether the parameters differ by more than new defaults, and options that displace none."""
    names = {name for name, *_ in released}
    required = {name for name, _, *default in released if not default}
    present = [p[:2] if p[0] in required else p for p in present]
    added = [p for p in present if p[0] not in names]
    positional = [p for p in released if "positional" in p[1]]
    return (
        [p for p in present if p[0] in names] != released
        or present[: len(positional)] != positional
        or any(not default and not kind.startswith("var") for _, kind, *default in added)
    )


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, e=4, *, f=5, c=2, d=3, **more: 0, False),
        (lambda a=0, b=1, *, c=2, d=3: 0, False),
        (lambda a, b, *, c=2, d=3: 0, True),
        (lambda *, a=0, b=1, c=2, d=3: 0, True),
        (lambda a, *, c=2, d=3: 0, True),
        (lambda z, b=1, *, c=2, d=3: 0, True),
        (lambda a, e=4, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, d=3, c=2: 0, True),
        (lambda a, *, b=1, c=2, d=3: 0, True),
        (lambda a, b=0, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, c=2, d=3, e: 0, True),
    ],
)
def test_only_optional_additions_are_let_through(changed, breaks):
    released = parameters(lambda a, b=1, *, c=2, d=3: 0)
    assert breaks_calls(released, parameters(changed)) == breaks


@pytest.mark.quick
@pytest.mark.parametrize("module", MODULES)
def test_exported_names(module):
    loaded = importlib.import_module(module)
    exported = {name for name in loaded.__all__ if hasattr(loaded, name)}
    assert not set(RELEASED["exports"][module]) - exported


@pytest.mark.quick
@pytest.mark.parametrize("path", RELEASED["members"])
def test_members_and_arguments(path):
    owner = resolve(path)
    for name, released in RELEASED["members"][path].items():
        if released is None:
            fields = getattr(owner, "__dataclass_fields__", ())
            assert hasattr(owner, name) or name in fields, name
        else:
            present = parameters(owner if name == "()" else getattr(owner, name))
            called = path if name == "()" else f"{path}.{name}"
            released = [p[:2] + NEW_DEFAULTS.get((called, p[0]), p[2:]) for p in released]
            if name in INFERENCE and hasattr(owner, "_DEFAULT_METHOD"):
                present = as_released(present, owner, released)
            assert not breaks_calls(released, present), (name, released, present)


def test_status_codes_and_base_classes():
    assert RELEASED["statuses"].items() <= {s.name: int(s) for s in ab.Status}.items()
    assert issubclass(ab.AutobiasError, ValueError) and issubclass(ab.AutobiasWarning, UserWarning)
    assert issubclass(resolve("autobias.regression.fit.RegressionFit"), ab.Fit)


# Each documented class that users receive but do not construct.
RESULTS = {
    "autobias.Fit": linear_fit,
    "autobias.Study": lambda: ab.study(EXPONENTIAL, 1.0, **STUDY),
    "autobias.el.Fit": el_mean,
    "autobias.el.QuantileFit": lambda: ab.el.quantile(TIMES),
    "autobias.el.Test": lambda: el_mean().test(1.0),
    "autobias.indirect.Fit": adjusted,
    "autobias.indirect.OneStep": lambda: adjusted().one_step(
        linkage.INTERCROSS, linkage.PHENOTYPES, weights=linkage.COUNTS
    ),
    "autobias.indirect.Selection": lambda: ab.indirect.select(adjusted(), {"full": []}),
    "autobias.regression.fit.RegressionFit": lambda: ab.regress(
        "HG ~ EH", ab.datasets.endometrial(), ab.families.Binomial()
    ),
    "autobias.results.bootstrap.Bootstrap": lambda: ab.bootstrap(rate_fit(), replicates=4, key=0),
    "autobias.results.cumulants.Cumulants": lambda: ab.cumulants(EXPONENTIAL, 1.0, n=10),
    "autobias.results.grid.StudyGrid": lambda: ab.study_grid(EXPONENTIAL, {"one": 1.0}, **STUDY),
    "autobias.results.hypothesis.HypothesisTest": lambda: rate_fit().test({"theta": 1.0}),
    "autobias.results.quantity.Quantity": lambda: ab.quantity(linear_fit(), lambda t: t["beta"]),
}
INSTANCES = RESULTS | {
    "autobias.Model": lambda: EXPONENTIAL,
    "autobias.classifier.BiasReducedClassifier": lambda: BiasReducedClassifier().fit(
        X[:, 1:], Y > 1
    ),
}
RETURNED = {
    "score": lambda: ab.score(EXPONENTIAL, 1.0, TIMES),
    "fisher": lambda: ab.fisher(EXPONENTIAL, 1.0, n=10),
    "bias": lambda: ab.bias(EXPONENTIAL, 1.0, n=10),
    "simulate": lambda: ab.simulate(EXPONENTIAL, 1.0, n=10, replicates=2, key=0),
    "scalar params": lambda: rate_fit().params,
    "scalar se": lambda: rate_fit().se,
    "confint": lambda: rate_fit().confint(),
    "covariance": lambda: rate_fit().covariance(),
    "el confint": lambda: el_mean().confint(method="wald"),
    "indirect limit": lambda: ab.indirect.limit(
        ab.indirect.Means(lambda y: y), 2.0, bridge=EXPONENTIAL
    ),
}


def kind_of_array(value):
    """Which library made all of a value's leaves, if they are arrays."""
    leaves = jax.tree.leaves(value)
    for kind, array in ("jax", jax.Array), ("numpy", np.ndarray):
        if leaves and all(isinstance(leaf, array) for leaf in leaves):
            return kind
    return None


@pytest.mark.parametrize("path", INSTANCES)
def test_attributes_of_results_and_their_kinds_of_array(path):
    result, released = INSTANCES[path](), RELEASED["attributes"][path]
    assert isinstance(result, resolve(path))
    present = {name: kind_of_array(getattr(result, name)) for name in released}
    assert {name: released[name] and kind for name, kind in present.items()} == released


@pytest.mark.parametrize("name", RETURNED)
def test_kinds_of_array_returned(name):
    assert kind_of_array(RETURNED[name]()) == RELEASED["returned"][name]
