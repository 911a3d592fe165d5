"""What version 0.1.0 promised: its names, its kinds of array, its draws, and users' own estimators.

`python -m tests.test_released` wrote `reference/released.json` from that version. It adds entries
that are missing and never changes one, so run it only on a release.
"""

import importlib
import inspect
import json
import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.classifier import BiasReducedClassifier
from autobias.estimators import (
    AdjustedScore,
    Bootstrap,
    Estimator,
    Indirect,
    Jackknife,
    Jeffreys,
    mean_adjustment,
)
from models import endometrial, linkage
from tests.engine.likelihoods import (
    EXPONENTIAL,
    LINEAR_INIT,
    TIMES,
    N,
    X,
    Y,
    exponential,
    gamma,
    least_squares,
    linear,
    poisson,
)

RECORD = Path(__file__).parent / "reference" / "released.json"
RELEASED = json.loads(RECORD.read_text())
LINEAR = ab.Model(linear, ab.support.real)


# Names and arguments

_PARTS = ("estimators", "support", "families", "el", "indirect", "plot", "datasets", "classifier")
MODULES = ["autobias", *(f"autobias.{part}" for part in _PARTS)]
# Hooks for JAX and scikit-learn, and a step inside the estimators that refit.
NOT_PUBLIC = re.compile(r"_.*|tree_(un)?flatten|set_\w+_request|correct")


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
    """Whether the parameters differ by more than optional ones that displace none."""
    names = {name for name, *_ in released}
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
            assert not breaks_calls(released, present), (name, released, present)


def test_status_codes_and_base_classes():
    assert RELEASED["statuses"].items() <= {s.name: int(s) for s in ab.Status}.items()
    assert issubclass(ab.AutobiasError, ValueError) and issubclass(ab.AutobiasWarning, UserWarning)
    assert issubclass(resolve("autobias.regression.fit.RegressionFit"), ab.Fit)


# Results: their attributes, and which are JAX or NumPy arrays


@cache
def rate_fit(method="mean"):
    return ab.fit(EXPONENTIAL, TIMES, init=1.0, method=method)


@cache
def linear_fit():
    return ab.fit(LINEAR, Y, X, init=LINEAR_INIT)


@cache
def regression(formula="y ~ a + b"):
    return ab.regress(formula, {"y": Y, "a": X[:, 1], "b": X[:, 2]}, ab.families.Gaussian())


@cache
def el_mean():
    return ab.el.mean(TIMES)


adjusted = cache(linkage.adjusted)
STUDY = {"n": len(TIMES), "methods": "mean", "replicates": 4, "key": 0}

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


# Draws. Each case gives its numbers and how far they may move.


def sample_exponential(key, rate):
    return jax.random.exponential(key) / rate


OWN_SAMPLER = ab.Model(exponential, ab.support.positive, sample_exponential)
COUNTS = ab.Model(poisson, ab.support.counts)
WEIGHTS = np.arange(len(TIMES)) % 3 + 1
RESIDUAL = (lambda t, y, x: y - x @ t["beta"], lambda t, r, x: x @ t["beta"] + r)


def close(values):
    return values, 1e-6 * np.abs(values)


def within_se(values, se):
    return values, 1e-5 * np.asarray(se)


def simulated(model, theta, x=None, key=7):
    return close(ab.simulate(model, theta, x, n=10 if x is None else None, replicates=2, key=key))


def bootstrapped(fit, **options):
    found = ab.bootstrap(fit, replicates=4, key=7, **options)
    return within_se(found.estimates, np.sqrt(np.diag(fit.cov)))


def weighted(kind):
    return bootstrapped(ab.fit(EXPONENTIAL, TIMES, init=1.0, weights=WEIGHTS), kind=kind)


def estimated(model, method="mean", key=7):
    fit = ab.fit(model, TIMES, init=1.0, method=method, key=key)
    return within_se(fit.coef, fit.se)


def by_monte_carlo(sample):
    return estimated(ab.Model(exponential, ab.support.positive, sample, None, ab.MonteCarlo(500)))


def percentile_limits():
    study = ab.study(EXPONENTIAL, 1.0, intervals="percentile", resamples=39, **STUDY)
    return within_se(study.limits["mean"]["percentile"], study.se["mean"][..., None, None])


def averaged(fit, tau):
    found = ab.quantity(fit, tau, "simulation_average", replicates=20, key=7)
    return within_se([found.estimate, found.se], found.se)


def cubed(theta):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(theta)) ** 3


def statistic(test):
    return test.statistic, 1e-5 * test.statistic


DRAWS = {
    "simulate binary": lambda: simulated(endometrial.loglik, np.array([0.2, 1, -1]), X),
    "simulate counts": lambda: simulated(COUNTS, np.array([1.5, 1, -1]), X),
    "simulate positive": lambda: simulated(EXPONENTIAL, 2.0),
    "simulate real": lambda: simulated(LINEAR, {"beta": np.array([9.0, 1, 1]), "variance": 2.0}, X),
    "simulate an inferred support": lambda: simulated(gamma, [2.0, 3.0]),
    "simulate with own sampler": lambda: simulated(OWN_SAMPLER, 2.0),
    "simulate with a typed key": lambda: simulated(EXPONENTIAL, 2.0, key=jax.random.key(8)),
    "simulate with a raw key": lambda: simulated(EXPONENTIAL, 2.0, key=jax.random.PRNGKey(9)),
    "bootstrap parametric": lambda: bootstrapped(linear_fit()),
    "bootstrap case": lambda: bootstrapped(linear_fit(), kind="case"),
    "bootstrap clusters": lambda: bootstrapped(
        linear_fit(), kind="case", clusters=np.arange(N) // 2
    ),
    "bootstrap residual": lambda: bootstrapped(linear_fit(), kind="residual"),
    "bootstrap own residual": lambda: bootstrapped(
        linear_fit(), kind="residual", residual=RESIDUAL
    ),
    "bootstrap weighted parametric": partial(weighted, "parametric"),
    "bootstrap weighted case": partial(weighted, "case"),
    "Bootstrap": lambda: estimated(EXPONENTIAL, Bootstrap(20)),
    "Bootstrap with the default key": lambda: estimated(EXPONENTIAL, Bootstrap(20), None),
    "Bootstrap of cases": lambda: estimated(EXPONENTIAL, Bootstrap(20, "case")),
    "Bootstrap inner": lambda: estimated(EXPONENTIAL, Bootstrap(20, inner=1)),
    "Indirect": lambda: estimated(EXPONENTIAL, Indirect(20)),
    "Bartlett test": lambda: statistic(
        rate_fit("ml").test({"theta": 2.0}, "bartlett", replicates=20, key=7)
    ),
    "study with percentile intervals": percentile_limits,
    "MonteCarlo": partial(by_monte_carlo, None),
    "MonteCarlo with own sampler": partial(by_monte_carlo, sample_exponential),
    "simulation average": lambda: averaged(linear_fit(), cubed),
    "simulation average of a regression": lambda: averaged(regression(), cubed),
    "simulation average of an intercept": lambda: averaged(regression("y ~ 1"), cubed),
    "simulation average of one column": lambda: averaged(regression("y ~ 0 + a"), cubed),
    "el bootstrap": lambda: statistic(
        el_mean().test(1.0, "bootstrap_bartlett", replicates=39, key=7)
    ),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_key_gives_the_released_draws(name):
    released, tolerance = map(np.array, RELEASED["draws"][name])
    present = np.ravel(DRAWS[name]()[0])
    assert present.shape == released.shape
    assert np.all(np.abs(present - released) <= tolerance), (present, released)


# Users' own estimators. In the linear model each gives least squares, and a multiple of the
# residual sum of squares that depends on the number of rows m.

P = X.shape[1]


class Halfway(AdjustedScore):
    name = "halfway"

    def adjustment(self, moments):
        # A long way round, which works only on the JAX arrays of a single problem.
        step = moments.inverse.matrix @ mean_adjustment(moments)
        whole = jnp.zeros(len(step)).at[0].set(moments.fisher[0] @ step)
        whole = whole.at[1:].set(moments.fisher[1:] @ step)
        return whole * 2 / jnp.trace(moments.fisher @ moments.inverse.matrix)


class Doubled(Jeffreys):
    name = "doubled"

    def adjustment(self, moments):
        return 2 * super().adjustment(moments)

    def penalty(self, moments):
        return 2 * super().penalty(moments)


@cache
def partly_corrected():
    """An estimator with its own `solve`, written after the file that the docs offer as a model."""
    from autobias.core.compiling import compiled
    from autobias.core.status import Status
    from autobias.estimation.estimators import base
    from autobias.estimation.estimators.base import settle, vouched
    from autobias.estimation.estimators.ml import maximum
    from autobias.estimation.problem import Problem, Solution
    from autobias.tensors.adjustments import first_order_bias

    assert base.Estimator is Estimator

    @compiled
    def corrected(problem: Problem, found: Solution, share):
        moments = problem.near(found.phi).moments(found.phi)
        found = vouched(problem, found._replace(error=moments.error))
        found = found.unless(~moments.inverse.definite, Status.UNIDENTIFIED)
        return found, found.phi - share * first_order_bias(moments)

    class PartlyCorrected(Estimator):
        name: ClassVar[str] = "partly"
        needs_expectation: ClassVar[bool] = True

        share: float = 0.0

        def prepare(self, setup):
            return replace(self, share=6 / setup.data.n)

        def solve(self, problem: Problem, y, start, key) -> Solution:
            return settle(problem, y, *corrected(problem, maximum(problem, y, start), self.share))

    return PartlyCorrected()


OWN = {
    "adjusted score": (Halfway, lambda m: 1 / (m - P / 2)),
    "subclass of Jeffreys": (partial(Doubled, 0.25), lambda m: 1 / (m + P + 2)),
    "own solve": (partly_corrected, lambda m: (1 + 6 / N * P / m) / m),
}


@pytest.fixture(params=OWN)
def own(request):
    """An estimator, and its closed form."""
    make, multiple = OWN[request.param]

    def closed_form(y, x=X):
        beta, squares = least_squares(y, x)
        return np.append(beta, squares * multiple(len(y)))

    return make(), closed_form


def test_own_estimator_in_a_fit(own):
    method, closed_form = own
    fit, expected = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method=method), closed_form(Y)
    assert fit.converged and fit.method == method.name
    assert_allclose(fit.coef, expected, rtol=1e-7)
    assert_allclose(fit.cov[:P, :P], expected[P] * np.linalg.inv(X.T @ X), rtol=1e-6)


def test_own_estimator_in_a_study_and_a_bootstrap(own):
    method, closed_form = own
    fit, draws = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method=method), {"replicates": 4, "key": 7}
    expected = [closed_form(y) for y in ab.simulate(LINEAR, fit.params, X, **draws)]
    study = ab.study(LINEAR, fit.params, X, methods=method, **draws)
    assert_allclose(study.estimates[method.name], expected, atol=1e-5)
    assert_allclose(ab.bootstrap(fit, **draws).estimates, expected, atol=1e-5)


def test_own_estimator_under_a_jackknife(own):
    method, closed_form = own
    fit = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, method=Jackknife(base=method))
    without = [closed_form(np.delete(Y, i), np.delete(X, i, axis=0)) for i in range(N)]
    assert_allclose(fit.coef, N * closed_form(Y) - (N - 1) * np.mean(without, axis=0), rtol=1e-6)


# Recording


def members(path):
    """The parameters of a callable, as "()", and of its methods; None for other members."""
    owner, found = resolve(path), {}
    if inspect.isfunction(owner) or (
        path not in RESULTS and not issubclass(owner, BaseException | ab.Status)
    ):
        found["()"] = parameters(owner)
    for base in getattr(owner, "__mro__", ()):
        if base.__module__.startswith("autobias"):
            for name in sorted(name for name in vars(base) if not NOT_PUBLIC.fullmatch(name)):
                if inspect.isfunction(member := getattr(owner, name)):
                    found[name] = parameters(member)
                elif path not in RESULTS:
                    found[name] = None
    return found


def attributes(result):
    names = [name for name in dir(result) if not NOT_PUBLIC.fullmatch(name)]
    values = {name: getattr(result, name) for name in names}
    return {name: kind_of_array(v) for name, v in values.items() if not inspect.ismethod(v)}


def rounded(values, tolerance):
    pairs = zip(np.broadcast_arrays(values, tolerance), (".11g", ".2g"), strict=True)
    return [[float(format(v, digits)) for v in np.ravel(array)] for array, digits in pairs]


def record():
    exports = {module: importlib.import_module(module).__all__ for module in MODULES}
    paths = [f"{module}.{name}" for module, names in exports.items() for name in names]
    paths += re.findall(
        r"^::: (\S+)", (Path(__file__).parents[1] / "docs/api.md").read_text(), re.M
    )
    present = {
        "exports": exports,
        "members": {path: members(path) for path in paths if callable(resolve(path))},
        "statuses": {status.name: int(status) for status in ab.Status},
        "attributes": {path: attributes(make()) for path, make in INSTANCES.items()},
        "returned": {name: kind_of_array(call()) for name, call in RETURNED.items()},
        "draws": {name: rounded(*draw()) for name, draw in DRAWS.items()},
    }
    sections = []
    for section, entries in present.items():
        entries = entries | RELEASED.get(section, {})
        lines = ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in entries.items())
        sections.append(f'"{section}": {{\n{lines}\n}}')
    RECORD.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    record()
