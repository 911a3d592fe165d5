"""A new kernel is compared with the plain function, and loses only the rewrites that are wrong."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import special as reference

import autobias as ab
from autobias.batch import mapping
from autobias.tracing import checking, compiling, program, rewrites
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import trace
from benchmarks.timing import compilations
from tests.marks import slow, slow_except

COUNTS = np.array([2.0, 0.0, 5.0, 3.0, 1.0])


def poisson(log_mean, y):
    return y * log_mean - jnp.exp(log_mean) - special.gammaln(y + 1)


def exp_with_slope(slope):
    exp = jax.custom_jvp(lambda t: jnp.exp(t))
    exp.defjvps(lambda tangent, _, t: tangent * slope(t))
    return exp


WRONG = {
    "value": lambda t: jnp.exp(t) * (1 + 1e-6),
    "slope": exp_with_slope(lambda t: 1.001 * jnp.exp(t)),
    "curvature": exp_with_slope(exp_with_slope(lambda t: 1.001 * jnp.exp(t))),
    "all but the start": lambda t: jnp.exp(t) + t**4,
    "not finite": lambda t: jnp.where(t > 0.2, jnp.nan, jnp.exp(t)),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A process that has met no kernel yet."""
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    monkeypatch.setenv("AUTOBIAS_CACHE", str(tmp_path))
    yield tmp_path
    program.corrected.clear()


def dropped():
    names = {op.name for own in program.corrected.values() for op in own.operations}
    return {name.removeprefix("plain ") for name in names if name.startswith("plain ")}


@pytest.mark.parametrize("fault", slow_except(WRONG, "slope"))
def test_a_fit_survives_a_wrong_rewrite(fault, monkeypatch):
    monkeypatch.setitem(rewrites.STAND_INS, "exp", WRONG[fault])
    fit = ab.fit(poisson, COUNTS, init=0.0, method="mean")
    assert_allclose(fit.coef, np.log(11.5 / 5), rtol=1e-9)
    assert_allclose(fit.se, 11.5**-0.5, rtol=1e-9)
    assert dropped() == {"exp"}


def test_unchecked_the_wrong_rewrite_would_show(monkeypatch):
    monkeypatch.setitem(rewrites.STAND_INS, "exp", WRONG["slope"])
    monkeypatch.setattr(checking, "_MOST_NUMBERS", 0)
    assert abs(ab.score(poisson, 0.0, COUNTS) - 6) > 1e-3


def test_in_single_precision(monkeypatch):
    monkeypatch.setitem(rewrites.STAND_INS, "exp", lambda t: 1.01 * jnp.exp(t))
    with jax.enable_x64(False):
        fit = ab.fit(poisson, COUNTS, init=0.0, method="ml")
    assert_allclose(fit.coef, np.log(11 / 5), rtol=1e-4)


@pytest.mark.parametrize("is_compiled", [False, slow(True)])
def test_a_study_survives_a_wrong_rewrite(is_compiled, monkeypatch):
    monkeypatch.setitem(rewrites.STAND_INS, "exp", WRONG["slope"])
    if is_compiled:
        monkeypatch.setattr(mapping, "_WORTH_COMPILING", 0)
        monkeypatch.setattr(mapping, "_FEWEST_COMPILED", 0)
    draws = {"n": 5, "replicates": 20, "key": 0}
    study = ab.study(poisson, 1.0, methods="mean", **draws)
    totals = ab.simulate(poisson, 1.0, **draws).sum(axis=1)
    assert_allclose(study.estimates["mean"][:, 0], np.log((totals + 0.5) / 5), atol=1e-7)


def test_the_check_waits_for_points_inside_the_support(monkeypatch):
    def beta(a, y):
        return jnp.log(a) + (a - 1) * jnp.log(y) + 0 * jnp.log1p(-y)

    monkeypatch.setitem(rewrites.STAND_INS, "log", lambda x: 1.001 * jnp.log(x))
    kernel = Kernel(trace(beta, 1.0, 0.5), order=2)
    kernel(np.full((1, 2), 2.0), [np.array([0.0, 1.0])])
    assert not dropped()
    assert_allclose(ab.fisher(beta, 2.0, n=8), [[2.0]], rtol=1e-8)
    assert dropped() == {"log"}


def test_a_faulty_kernel_is_not_stored(folder, monkeypatch):
    monkeypatch.setitem(rewrites.STAND_INS, "exp", WRONG["value"])
    ab.fit(poisson, COUNTS, init=0.0, method="ml")
    assert dropped() and not list(folder.iterdir())


def test_a_kernel_that_was_kept_is_not_checked_again(monkeypatch):
    fit = partial(ab.fit, poisson, COUNTS, init=0.0, method="ml")
    with compilations() as compiled:
        fit()
    assert len(compiled) == 1
    monkeypatch.delattr(checking, "sound_program")
    fit()
    compiling.forget()
    fit()


def at_points(function, first, *others):
    kernel = Kernel(trace(function, first[0], *(other[0] for other in others)), order=2)
    return kernel(first.T, others, 2)


def test_the_sound_rewrites_stay(monkeypatch):
    def function(t):
        return special.betaln(t[0], 9.0) + jnp.exp(t[0] / 9)

    monkeypatch.setitem(rewrites.STAND_INS, "exp", WRONG["slope"])
    t = np.linspace(1, 9, 20)
    value, slope, _ = at_points(function, t[:, None])
    assert_allclose(value, reference.betaln(t, 9) + np.exp(t / 9), rtol=1e-12)
    expected = reference.digamma(t) - reference.digamma(t + 9) + np.exp(t / 9) / 9
    assert_allclose(slope[0], expected, rtol=1e-11)


def test_an_inlined_betaln_can_be_dropped(monkeypatch):
    monkeypatch.setitem(rewrites.STAND_INS, "betaln", lambda a, b: a * b)
    t = np.linspace(1, 3, 20)
    value, *_ = at_points(lambda t: special.betaln(t[0], 2.0), t[:, None])
    assert_allclose(value, -np.log(t * (t + 1)))


FUNCTIONS = {
    "tie": lambda t, y: jnp.maximum(t[0], t[1]) * y + jnp.minimum(t[0], 0.0) ** 2,
    "zero times log zero": lambda t, y: special.xlogy(y, t[0] ** 2) + special.xlog1py(y, t[1]),
    "betaln": lambda t, y: special.betaln(9 + t[0], 1e3 ** (y + t[1])),
    "lost digits": lambda t, y: jnp.log(1 - jax.nn.sigmoid(t[0] + 7 * y)),
    "far tail": lambda t, y: stats.norm.logcdf(t[0] - 100 * y) + jnp.exp(t[1]),
    "underflow": lambda t, y: jnp.log(jnp.exp(t[0] - 144 * y)),
    "digamma": lambda t, y: special.digamma(t[0] + y) * special.erfc(t[1]),
    "softmax": lambda t, y: jax.nn.log_softmax(t)[(y > 1).astype(int)],
    "gather": lambda t, y: (
        jnp.exp(jnp.outer(t + y, np.arange(3.0)))[:, np.array([2, 0])][0, 0]
        + jnp.take_along_axis(jnp.outer(t, t + y), np.array([[1], [0]]), axis=1)[0, 0]
    ),
    "pad": lambda t, y: jax.lax.pad(jnp.exp(t), y, [(-1, 2, 2)]) @ np.arange(5.0),
    "sort": lambda t, y: jnp.sort(jnp.exp(t) * jnp.stack([y, 1]))[0],
    "branches": lambda t, y: jax.lax.cond(y > 1, jnp.sin, jnp.cos, jnp.exp(t[0])),
    "broadcast": lambda t, y: jnp.logaddexp(t[:, None], y * np.arange(3.0))[1, 2],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_differing_on_purpose_costs_no_second_compilation(name, monkeypatch):
    references = []
    make = checking._reference
    monkeypatch.setattr(
        checking, "_reference", lambda *given: references.append(make(*given)) or references[0]
    )
    with compilations() as compiled:
        at_points(FUNCTIONS[name], np.zeros((5, 2)), COUNTS)
    assert len(compiled) == 1 and not dropped()
    # Nor was the check empty.
    assert (references[0].allowed[0] < 1e-7).any()


def test_what_numpy_cannot_run_is_left_unchecked():
    def function(t):
        return jnp.exp(t[0]) + jnp.max(t[:0], initial=0.0)

    assert_allclose(at_points(function, np.zeros((1, 1)))[0], 1)


def test_a_users_own_derivative_rule_drops_nothing():
    exp = exp_with_slope(lambda t: 2 * jnp.exp(t))
    t = np.linspace(1, 2, 5)
    _, slope, _ = at_points(lambda t: exp(t[0]) + jnp.log(t[0]), t[:, None])
    assert_allclose(slope[0], 2 * np.exp(t) + 1 / t)
    assert not dropped()
