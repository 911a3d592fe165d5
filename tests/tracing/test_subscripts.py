"""A subscript past an end is refused as NumPy refuses it, unless its value is discarded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import autobias as ab
from autobias.likelihood.calling import SubscriptError, check_subscripts
from autobias.tracing import subscripts
from autobias.tracing.program import trace

TABLE = jnp.array([1.0, 2.0, 4.0])
STEPS = jnp.arange(3)
GROUPS = np.repeat([0, 1, 2, 3], 3)
Y = np.array([0.0, 1, 2, 6])[GROUPS] + np.tile([-0.5, 0.1, 0.4], 4)


def looped(step):
    return lax.fori_loop(0, 3, lambda t, total: total / 2 + step(t), 0.0)


def scanned(step, reverse=False):
    return lax.scan(lambda state, t: (step(t), state), 0.0, STEPS, reverse=reverse)[1].sum()


def check(function, labels=GROUPS):
    """For three parameters `a`, which are unknown, and a label `g` from 0 to 3."""
    traced = trace(function, np.zeros(3), labels[0])
    check_subscripts(traced, "It", [None, labels])


PAST = {
    "constant": lambda a, g: a[3],
    "negative": lambda a, g: a[-4],
    "label": lambda a, g: a[g],
    "label below": lambda a, g: a[-1 - g],
    "closed over": lambda a, g: a[0] * TABLE[g],
    "matrix": lambda a, g: jnp.outer(a, a)[1, g],
    "row": lambda a, g: jnp.outer(a, a)[g].sum(),
    "array": lambda a, g: a[np.array([0, 3])].sum(),
    "mapped": lambda a, g: jax.vmap(lambda j: a[j + 1])(STEPS).sum(),
    "jitted": lambda a, g: jax.jit(lambda j: a[j])(g),
    "get": lambda a, g: a.at[g].get(),
    "take": lambda a, g: jnp.take(a, g),
    "take along": lambda a, g: jnp.take_along_axis(a, g[None], 0)[0],
    "index_in_dim": lambda a, g: lax.dynamic_index_in_dim(a, g, keepdims=False),
    "window": lambda a, g: lax.dynamic_slice(a, (g // 2 + 1,), (2,)).sum(),
    "set": lambda a, g: a.at[g].set(0.0).sum(),
    "add": lambda a, g: jnp.outer(a, a).at[0, 3].add(1.0).sum(),
    "twice": lambda a, g: a[STEPS[g]],
    "searched": lambda a, g: a[jnp.searchsorted(TABLE, 2.0 * g)],
    "wrong guard": lambda a, g: jnp.where(g > 0, a[g], 0.0),
    "guard of parameters": lambda a, g: jnp.where(a[0] > 0, a[g], 0.0),
    "in a guard": lambda a, g: jnp.where(TABLE[g] > 3, a[0], 0.0),
    "branch": lambda a, g: lax.cond(g > 1, lambda: a[g], lambda: 0.0),
    "loop": lambda a, g: looped(lambda t: a[t + 1]),
    "loops": lambda a, g: looped(lambda s: looped(lambda t: a[s * t])),
    "state": lambda a, g: scanned(lambda t: a[t + 1], reverse=True),
    "while": lambda a, g: lax.while_loop(lambda s: s[0] < 1, lambda s: s + s[3], a)[0],
    "rule": lambda a, g: jax.nn.relu(a[STEPS + 1])[2],
    "product": lambda a, g: (STEPS > 0) @ a[STEPS + 1],
    "missing code": lambda a, g: a[g - 1],
    "missing code in a matrix": lambda a, g: jnp.outer(a, a)[g - 1, STEPS].sum(),
    "missing code written": lambda a, g: a.at[g - 1].set(0.0).sum(),
    "switch": lambda a, g: lax.switch(g, [lambda: a[0], lambda: a[1], lambda: a[2]]),
    "segments": lambda a, g: jax.ops.segment_sum(a, STEPS + 1, 3).sum(),
    "replayed": lambda a, g: trace(lambda b, h: b[h], a, g)(a, g),
}
GUARDED = {
    "inside": lambda a, g: a[g // 2] + a[-3] + a[g - 3] + a[1:9].sum(),
    "where": lambda a, g: jnp.where(g < 3, jnp.exp(a[g]), 0.0),
    "constant": lambda a, g: sum(jnp.where(j < 3, a[j], 0.0) for j in range(4)),
    "never taken": lambda a, g: jnp.where(g == 7, a[7], 0.0),
    "vector": lambda a, g: jnp.where(STEPS < 2, jax.nn.softplus(a[STEPS + 1]), 0.0).sum(),
    "select": lambda a, g: jnp.select([g == 3, g < 3], [0.0, a[g]]),
    "indicator": lambda a, g: (g < 3) * a[g],
    "and": lambda a, g: jnp.where((g < 3) & (TABLE[g] > 1), a[0], 0.0),
    "product": lambda a, g: (STEPS < 2) @ a[STEPS + 1],
    "cut off": lambda a, g: a[STEPS + 1][:2].sum(),
    "picked": lambda a, g: a[STEPS + 1][g // 2],
    "clipped": lambda a, g: a[jnp.minimum(g, 2)],
    "clip": lambda a, g: a.at[g].get(mode="clip"),
    "fill": lambda a, g: a.at[g].get(mode="fill", fill_value=0.0),
    "drop": lambda a, g: a.at[g].set(0.0, mode="drop").sum(),
    "take": lambda a, g: jnp.take(a, g, mode="clip") + jnp.take(a, g, fill_value=0.0),
    "NaN sought": lambda a, g: jnp.nan_to_num(jnp.take(a, g)),
    "branch": lambda a, g: lax.cond(g < 3, lambda: a[g], lambda: 0.0),
    "loop": lambda a, g: looped(lambda t: jnp.where(t < 2, a[t + 1], 0.0)),
    "last state": lambda a, g: scanned(lambda t: a[t + 1]),
    "gradient": lambda a, g: jax.grad(lambda b: jnp.where(g < 3, b[g] ** 2, 0.0))(a),
    "baseline": lambda a, g: jnp.where(g > 0, a[g - 1], 0.0) + (g > 0) * a[g - 1],
    "cycle": lambda a, g: a[(g - 1) % 3] + a[(g - 1) // 3 + 1],
    "switch": lambda a, g: lax.switch(jnp.minimum(g, 1), [lambda: a[0], lambda: a[1]]),
    "padded segments": lambda a, g: jax.ops.segment_sum(a, STEPS - 1, 3).sum(),
    "JAX's own": lambda a, g: jnp.interp(g, TABLE, a) + jnp.bincount(g[None], length=2)[0],
}


@pytest.mark.parametrize("name", PAST)
def test_past_an_end(name):
    with pytest.raises(SubscriptError, match="axis of length 3"):
        check(PAST[name])


@pytest.mark.parametrize("name", GUARDED)
def test_guarded(name):
    check(GUARDED[name])


def test_rows_are_named_across_blocks(monkeypatch):
    monkeypatch.setattr(subscripts, "_BLOCK_NUMBERS", 5)
    with pytest.raises(SubscriptError, match=r"subscript 3 .*test_subscripts.*rows 9, 10, 11 "):
        check(PAST["label"])


def by_group(means, y, g):
    return -((y - means[g]) ** 2) / 2


def drawing(key, means):
    return means[jax.random.randint(key, (), 0, 4)] + jax.random.normal(key)


def lagged(a, y):
    return looped(lambda t: -((y[t + 1] - a * y[t]) ** 2))


START = np.zeros(3)
NORMAL = ab.Model(lambda mean, y: -((y - mean) ** 2) / 2, ab.support.real)
STUDY = {"n": 3, "replicates": 2, "key": 0}
CALLS = {
    "x": lambda: ab.fit(lambda b, y, x: y * b * x[2], Y, np.ones((12, 2)), init=0.0),
    "labels": lambda: ab.fit(by_group, Y, GROUPS, init=START),
    "responses": lambda: ab.fit(lambda p, y: jax.nn.log_softmax(p)[y], GROUPS, init=START),
    "no responses": lambda: ab.fisher(by_group, START, GROUPS),
    "under jit": lambda: jax.jit(lambda y: ab.fit(lambda m, y: m[3] * y, y, init=START).coef)(Y),
    "joint": lambda: ab.fit(ab.Model(lagged, joint=True), Y[:3], init=0.0),
    "equations": lambda: ab.fit(
        ab.EstimatingFunction(lambda m, y, g: m - m[g]), Y, GROUPS, init=START, method="empirical"
    ),
    "el": lambda: ab.el.fit(lambda m, row: row[0] - m[row[1]], (Y, GROUPS), init=START),
    "sampler": lambda: ab.simulate(
        ab.Model(lambda m, y: -((y - m.sum()) ** 2) / 2, sample=drawing), START, **STUDY
    ),
    "source": lambda: ab.study(
        None,
        0.0,
        source=lambda key: drawing(key, TABLE)[None],
        methods=jnp.mean,
        replicates=2,
        key=0,
    ),
    "method": lambda: ab.study(NORMAL, 0.0, methods={"own": lambda y: jnp.sort(y)[3]}, **STUDY),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_kind_of_function_is_checked(name):
    with pytest.raises(SubscriptError):
        CALLS[name]()


def test_a_fit_takes_rows_of_no_weight_and_checks_quantities_and_new_rows():
    model = ab.Model(by_group, ab.support.real)
    fit = ab.fit(model, Y, GROUPS, init=START, weights=GROUPS < 3)
    assert_allclose(fit.coef, [0, 1, 2], atol=1e-9)
    with pytest.raises(SubscriptError, match="The quantity"):
        ab.quantity(fit, lambda means: means[3] - means[1])
    with pytest.raises(SubscriptError, match="row 2 "):
        ab.study(fit, x=np.array([0, 1, 3, 2]), replicates=2, key=0)


LABELS = np.array([0, 0, 1, -1, 1, 2, 2, -1])


def in_a_loop(t, g):
    return lax.map(lambda label: t[label], g)


@pytest.mark.parametrize("means", [lambda t, g: t[g], in_a_loop])
def test_a_missing_label_in_a_joint_model(means):
    model = ab.Model(lambda t, y, g: -((y - means(t, g)) ** 2).sum() / 2, joint=True)
    with pytest.raises(ab.AutobiasError, match="subscript -1 on an axis of length 3"):
        ab.fit(model, np.arange(8.0), LABELS, init=np.zeros(3), method="ml")


def test_a_joint_model_may_guard_missing_labels_and_wrap_a_ring():
    def loglik(t, y, g):
        before = y[jnp.arange(8) - 1]
        return -jnp.where(g < 0, 0, (before - t[g]) ** 2).sum() / 2

    y = np.arange(8.0)
    fit = ab.fit(ab.Model(loglik, joint=True), y, LABELS, init=np.zeros(3), method="ml")
    assert_allclose(fit.coef, [np.roll(y, 1)[j == LABELS].mean() for j in range(3)])


@pytest.mark.parametrize("means", [lambda t: t[LABELS], lambda t: jnp.outer(t, t)[0, LABELS]])
def test_a_missing_label_in_a_closure(means):
    model = ab.Model(lambda t, y: -((y - means(t)) ** 2).sum() / 2, joint=True)
    with pytest.raises(SubscriptError, match="subscript -1 on an axis of length 3"):
        ab.fit(model, np.arange(8.0), init=np.ones(3), method="ml")


def test_a_closure_may_guard_missing_labels_and_wrap_a_ring():
    def loglik(t, y):
        return -jnp.where(LABELS < 0, 0, (y[np.arange(8) - 1] - t[LABELS]) ** 2).sum() / 2

    y = np.arange(8.0)
    fit = ab.fit(ab.Model(loglik, joint=True), y, init=np.zeros(3), method="ml")
    assert_allclose(fit.coef, [np.roll(y, 1)[j == LABELS].mean() for j in range(3)])


CATEGORIES = np.repeat([0, 1, 2], [5, 3, 2])


def hot(codes, length=3):
    return jax.nn.one_hot(codes.astype(int), length)


def logits(t):
    return jnp.append(0, t)


DROPPING = {
    "log_softmax": lambda t, y: hot(y) @ jax.nn.log_softmax(logits(t)),
    "logsumexp": lambda t, y: hot(y) @ logits(t) - jax.nn.logsumexp(logits(t)),
    "by hand": lambda t, y: ((y == STEPS) * jax.nn.log_softmax(logits(t))).sum(),
    "joint": ab.Model(lambda t, y: (hot(y) * jax.nn.log_softmax(logits(t))).sum(), joint=True),
    "bincount": ab.Model(
        lambda t, y: jnp.bincount(y.astype(int), length=3) @ jax.nn.log_softmax(logits(t)),
        joint=True,
    ),
}


@pytest.mark.parametrize("form", DROPPING)
def test_a_response_whose_category_is_dropped(form):
    with pytest.raises(SubscriptError, match=r"the code 3.*codes 0 to 2"):
        ab.fit(DROPPING[form], CATEGORIES + 1, init=np.zeros(2), method="ml")
    fit = ab.fit(DROPPING[form], CATEGORIES, init=np.zeros(2), method="ml")
    assert_allclose(fit.coef, np.log([3 / 5, 2 / 5]))


@pytest.mark.parametrize("init", [0.0, np.log(0.5), 30.0])
def test_a_reference_level_is_dropped_on_purpose(init):
    def loglik(t, y):
        return hot(y - 1, 2) @ t - jax.nn.logsumexp(logits(t))

    fit = ab.fit(loglik, CATEGORIES, init=np.full(2, init), method="ml")
    assert_allclose(fit.coef, np.log([3 / 5, 2 / 5]))


def test_a_dropped_category_may_be_guarded_or_have_no_weight():
    y, loglik = np.append(CATEGORIES, -1), DROPPING["log_softmax"]
    settings = {"init": np.zeros(2), "method": "ml"}
    guarded = ab.fit(lambda t, y: jnp.where(y < 0, 0, loglik(t, y)), y, **settings)
    for fit in guarded, ab.fit(loglik, y, weights=1.0 * (y >= 0), **settings):
        assert_allclose(fit.coef, np.log([3 / 5, 2 / 5]))
