"""The engine's copy of a function is that function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import special as reference
from scipy.special import kv

import autobias as ab
from autobias.estimation.binding import bind
from autobias.tracing.compiling import compiled
from autobias.tracing.program import trace

COUNTS = np.arange(1.0, 6.0)


def bisected_root():
    @jax.custom_vjp
    def root(a):
        def halve(_, ends):
            middle = (ends[0] + ends[1]) / 2
            short = middle**2 < a
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        return jax.lax.fori_loop(0, 60, halve, (0 * a, 1 + a))[0]

    root.defvjp(lambda a: (root(a),) * 2, lambda value, slope: (slope / (2 * value),))
    return root


def with_slope(factor):
    exp = jax.custom_jvp(lambda t: jnp.exp(t))
    exp.defjvps(lambda tangent, value, _: factor * value * tangent)
    return exp


def positive(v):
    return 0.3 + v**2


# Each maps two vectors of length 3 to another. Those of the first list are linear in either.
LINEAR = [
    jnp.add,
    lambda a, b: a[::-1] - 2 * b,
    lambda a, b: jnp.cumsum(a) + b.sum() / 3,
    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b: jnp.stack([a[2], b[0], a[0]]),
    lambda a, b: a.at[1].add(b[2]),
    lambda a, b: jnp.where(jnp.arange(3) == 1, a, b),
    lambda a, b: jnp.stack([a, b]).T.reshape(2, 3)[1],
    lambda a, b: np.tri(3) @ a + b[np.array([2, 0, 0])],
    lambda a, b: a * b / 2,
    lambda a, b: jnp.full(3, a @ b) / 3,
    lambda a, b: jnp.einsum("ij,i->j", jnp.outer(a, b), np.array([1.0, -0.5, 0.2])),
]
CURVED = [
    lambda a, b: jnp.log(positive(a)) * b,
    lambda a, b: jnp.log1p(a**2) - jnp.tanh(b),
    lambda a, b: special.gammaln(positive(a)) + special.digamma(1 + b**2),
    lambda a, b: special.erf(a) * special.erfc(b),
    lambda a, b: jnp.maximum(a, b + 0.1) - jnp.minimum(a, 0.2),
    lambda a, b: jax.nn.softplus(a) + jax.nn.log_softmax(b),
    lambda a, b: jnp.logaddexp(a[:, None], b).mean(0),
    lambda a, b: jax.vmap(jnp.logaddexp)(a, jnp.outer(a, b)).mean(0),
    lambda a, b: jax.vmap(special.xlogy)(a, positive(jnp.outer(b, a))).mean(0),
    lambda a, b: jax.vmap(special.xlog1py, (None, 0))(a, b**2)[1],
    lambda a, b: jax.lax.scan(lambda c, v: (jnp.sin(c + v),) * 2, b[0], a)[1],
    lambda a, b: jax.lax.cond(a[0] > 0.05, jnp.sin, jnp.cos, b),
    lambda a, b: jax.checkpoint(jnp.arctan)(a) + jax.jit(jnp.sin)(b),
    lambda a, b: with_slope(1.5)(jnp.tanh(a)) - with_slope(0.5)(jnp.tanh(a)) + b,
]
STEPS = st.tuples(st.sampled_from(LINEAR + CURVED), st.integers(0, 9), st.integers(0, 9))


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(STEPS, min_size=2, max_size=5), st.integers(0, 99))
def test_a_random_program_has_jaxs_own_value_and_derivatives(steps, seed):
    def loglik(theta, y, x):
        values = [theta[:3], x[:3], theta[3:] * x[3], x[1:] * y]
        for step, first, second in steps:
            values.append(step(values[-1 - first % 4], values[second % len(values)]))
        return jnp.sin(values[-1] + values[-2] * y).sum() + theta @ np.arange(6.0) * y

    rng = np.random.default_rng(seed)
    theta, y, x = rng.normal(size=6) / 2, rng.normal(size=5), rng.normal(size=(5, 4))

    def total(theta):
        return jax.vmap(loglik, (None, 0, 0))(theta, y, x).sum()

    slope = jax.jacfwd(total)
    expected = jax.jit(lambda t: (total(t), slope(t), -jax.jacfwd(slope)(t)))(theta)
    bound = bind(loglik, theta, y, x)
    value, score, information = bound.likelihood.observed(bound.phi, bound.y)
    inverse = bound.coordinates.inverse
    found = value, score @ inverse, inverse.T @ information @ inverse
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-8 * (1 + np.abs(theirs).max()))


ELEMENTARY = "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh exp expm1 log log1p"


@pytest.mark.quick
@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_elementary_functions_survive_the_compilers_options_and_the_stand_ins(tuned, dtype):
    pairs = [(getattr(jnp, name), getattr(np, name)) for name in ELEMENTARY.split()]
    pairs += [(getattr(special, n), getattr(reference, n)) for n in ("erf", "erfc", "expit")]
    x = np.linspace(0.01, 0.95, 2048, dtype=dtype)

    def each(x):
        return [function(x) for function, _ in pairs]

    with_stand_ins = trace(each, x)
    for found in compiled(lambda x: (each(x), with_stand_ins(x)), tuned)(x):
        for values, (_, wanted) in zip(found, pairs, strict=True):
            # Under its default options too, XLA's arctanh is up to 72 units in the last place off.
            units = 100 if wanted is np.arctanh else 20
            assert_allclose(values, wanted(x.astype(float)), rtol=units * np.finfo(dtype).eps)


def by_callback(function, argument, **options):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), argument, **options)


def test_two_callbacks_on_one_argument_stay_apart():
    def ratio(z):
        first, second = (by_callback(lambda v, n=n: kv(n, np.asarray(v)), z) for n in (1, 0))
        return first / second

    assert_allclose(trace(ratio, 0.5)(jnp.asarray(0.5)), kv(1, 0.5) / kv(0, 0.5))


def test_methods_that_differ_only_in_a_callback_stay_apart():
    def method(function):
        return lambda y: by_callback(lambda v: function(v), y, vmap_method="sequential")

    model = ab.Model(lambda t, y: -jnp.log(t) - y / t, ab.support.positive)
    draws, methods = {"n": 9, "replicates": 4, "key": 0}, {"mean": np.mean, "median": np.median}
    study = ab.study(model, 1.0, methods={k: method(f) for k, f in methods.items()}, **draws)
    for name, function in methods.items():
        expected = function(ab.simulate(model, 1.0, **draws), axis=1)
        assert_allclose(study.estimates[name][:, 0], expected)


def test_a_changed_derivative_rule_is_noticed():
    for factor in (1.1, 1.0):
        exp = with_slope(factor)
        score = ab.score(lambda t, y, exp=exp: y * t - exp(t), 0.0, COUNTS)
        assert_allclose(score, 15 - 5 * factor)


@pytest.mark.parametrize(("method", "shift"), [("ml", 0), ("mean", 1 / 5)])
def test_a_reverse_mode_rule_is_honoured(method, shift):
    # The squared mean is biased by 1/n, and the body's own derivative is zero.
    root = bisected_root()
    model = ab.Model(lambda t, y: stats.norm.logpdf(y, root(t)), ab.support.real)
    estimate = ab.fit(model, COUNTS, init=3.0, method=method).coef[0]
    assert_allclose(3 - np.sqrt(estimate), shift / (2 * np.sqrt(estimate)), atol=1e-8)


def test_a_key_inside_a_nested_function():
    key = jax.random.key(1)
    draw = jax.jit(lambda i: jax.random.normal(jax.random.fold_in(key, i)))

    def loglik(t, y):
        return -((y - t - jax.lax.map(draw, jnp.arange(4)).mean()) ** 2) / 2

    expected = 3 - np.mean([draw(i) for i in range(4)])
    assert_allclose(ab.fit(loglik, COUNTS, init=0.0, method="unadjusted").coef, expected)


def test_an_unused_branch_stays_out_of_the_design():
    def loglik(t, y, x):
        return stats.norm.logpdf(y, t[0] + jnp.where(x > 0, t[1] * jnp.log(x), 0.0))

    x = np.array([0, 0, 1.5, 2, 3])
    expected = np.linalg.lstsq(np.c_[np.ones(5), np.log(np.maximum(x, 1))], COUNTS)[0]
    assert_allclose(ab.fit(loglik, COUNTS, x, init=np.zeros(2), method="ml").coef, expected)
