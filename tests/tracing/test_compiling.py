"""What is compiled when, and that the host loop and the compiled loop agree."""

import gc
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias import families
from autobias.batch import mapping
from autobias.core.arrays import quietly
from autobias.estimation.warm_starts import lbfgs
from autobias.estimators import Jackknife
from autobias.tracing import compiling
from autobias.tracing.program import trace
from benchmarks.timing import compilations
from models import clotting, endometrial, gasoline
from tests.estimation.likelihoods import LINEAR_INIT, X, Y, linear
from tests.marks import slow


def explore(fit_by, replicates):
    fit, maximiser = fit_by(method="mean"), fit_by(method="ml")
    assert fit.converged and fit.names[1] in fit.summary()
    assert np.isfinite(maximiser.confint(method="profile", parameters=1)).all()
    maximiser.test(fit.names[1], "lr"), fit.test(fit.names[1], "score"), fit.test(fit.names[1])
    assert ab.bootstrap(fit, replicates=replicates, key=0).converged.mean() > 0.9
    assert fit_by(method=Jackknife(base="mean")).converged


def frame(n=50):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    mean, noise = np.exp(1 + data.a / 3), rng.normal(size=n)
    return data.assign(
        g=np.resize(["u", "v", "w"], n),
        event=1 * (data.a + 2 * noise > 0),
        trials=8,
        successes=rng.binomial(8, 0.4, n),
        count=rng.poisson(mean * rng.gamma(1, size=n)),
        time=mean * np.exp(noise / 2),
        floored=np.maximum(0.5 + data.a + noise, 0),
        grade=np.digitize(data.a + 2 * noise, [-1, 1]),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
@pytest.mark.parametrize(
    ("response", "family", "replicates"),
    [
        ("event", families.Binomial(), 999),
        ("successes", families.Binomial("probit", trials="trials"), 99),
        ("count", families.NegativeBinomial(), 19),
        ("time", families.Gamma(), 99),
        ("floored", families.Tobit(), 19),
        ("grade", families.Cumulative(), 99),
        ("grade", families.Multinomial(), 99),
    ],
    ids=str,
)
def test_other_rows_or_terms_of_a_family_compile_nothing(response, family, replicates):
    data = frame()
    explore(partial(ab.regress, f"{response} ~ a + b", data, family), replicates)
    # All models share the kernel of L-BFGS, which is made at the first rough start.
    bound = ab.regress(f"{response} ~ a + b", data, family)._whole
    quietly(lbfgs)(bound.likelihood, bound.y, bound.phi)
    with compilations() as compiled:
        explore(partial(ab.regress, f"{response} ~ a + g", data[1:], family), replicates)
        explore(partial(ab.regress, f"{response} ~ a", data[:40], family), replicates)
    assert not compiled


def test_other_rows_or_terms_of_a_bare_likelihood_compile_nothing():
    def fit_by(rows, columns):
        init = LINEAR_INIT | {"beta": np.zeros(columns)}
        return partial(ab.fit, linear, Y[:rows], X[:rows, :columns], init=init)

    explore(fit_by(12, 3), 99)
    with compilations() as compiled:
        explore(fit_by(11, 2), 999)
    assert not compiled


def test_a_linear_part_that_numpy_cannot_run_is_all_that_is_compiled_again():
    def loglik(theta, y, x):
        eta = jnp.pad(theta, 1) @ x
        return y * eta - jnp.logaddexp(0, eta)

    y, x = endometrial.data()
    padded = np.pad(x, ((0, 0), (1, 1)))
    whole = ab.fit(loglik, y, padded, init=np.zeros(4))
    assert_allclose(whole.coef, ab.fit(endometrial.loglik, y, x, init=np.zeros(4)).coef)
    with compilations() as compiled:
        ab.fit(loglik, y[1:], padded[1:], init=np.zeros(4))
    assert not compiled
    with compilations() as compiled:
        ab.fit(loglik, y, padded[:, [0, 1, 2, 4, 5]], init=np.zeros(3))
    # Its values, and its slopes.
    assert len(compiled) <= 2


@pytest.mark.parametrize(
    ("example", "method"),
    [
        (endometrial, "mean"),
        slow(endometrial, "median"),
        slow(gasoline, "mean"),
        slow(clotting, "ml"),
    ],
)
def test_the_host_and_the_compiled_loop_agree(example, method, monkeypatch):
    y, x = example.data()
    fit = ab.fit(getattr(example, "MODEL", example.loglik), y, x, init=example.INIT)
    study = partial(ab.study, fit.model, fit.params, x, methods=method, replicates=40, key=0)
    on_host = study()
    monkeypatch.setattr(mapping, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(mapping, "_FEWEST_COMPILED", 0)
    with compilations() as compiled:
        by_xla = study()
    assert compiled
    assert_array_equal(by_xla.status[method], on_host.status[method])
    gaps = (by_xla.estimates[method] - on_host.estimates[method]) / on_host.se[method]
    assert np.abs(gaps).max() < 1e-6
    assert_allclose(by_xla.se[method], on_host.se[method], rtol=1e-5)


def test_old_code_is_freed_and_other_caches_are_kept(monkeypatch):
    def fit(bend):
        return ab.fit(lambda t, y: -((y - t - bend(t) / 9) ** 2), Y, init=0.0, method="unadjusted")

    users_own = jax.jit(jnp.cos)
    users_own(Y)
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    monkeypatch.setattr(compiling, "_MOST_MAPS", 2 * compiling.KERNEL_MAPS)
    first = fit(jnp.sin)
    code = [weakref.ref(entry.code) for entry in compiling._kept.values()]
    for bend in (jnp.tanh, jnp.arctan):
        fit(bend)
    gc.collect()
    assert code and all(reference() is None for reference in code)
    with compilations() as compiled:
        users_own(Y)
    assert not compiled
    # A fit whose code has gone gets it again.
    assert first.test({"theta": 0.0}, "score").statistic > 0


@pytest.mark.quick
def test_this_release_of_xla_has_the_options_stated_for_it():
    for options in (compiling.TUNED, compiling.HASTY):
        assert jax.jit(lambda x: x + 1, compiler_options=options)(1.0) == 2


@pytest.mark.parametrize(
    ("version", "count"), [("0.10.0", 5), ("0.11.1", 4), ("0.12.2", 2), ("0.12.3.dev20270101", 1)]
)
def test_a_release_newer_than_those_tested_gets_only_stable_options(version, count):
    options = dict.fromkeys([*compiling._LAST_RELEASE_WITH, "xla_backend_optimization_level"], 0)
    assert len(compiling._available(options, version)) == count


def test_the_rules_of_our_own_stand_ins_are_not_traced(monkeypatch):
    """Each would be differentiated four times over, whenever a score is traced."""
    softplus = trace(jax.nn.softplus, 0.0)
    monkeypatch.setattr("autobias.tracing.program.push_forward", None)
    score = trace(jax.grad(softplus), 0.0)
    assert not score.program.is_opaque
    assert_allclose(score(np.log(3)), 0.75)


def test_strict_promotion_changes_nothing():
    y = np.random.default_rng(0).normal(size=23)
    with jax.numpy_dtype_promotion("strict"):
        strict = ab.el.mean(y).confint()
    np.testing.assert_allclose(strict, ab.el.mean(y).confint())
