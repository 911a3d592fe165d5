"""Bare log-likelihoods against brglm2, betareg and mle.tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln, log_ndtr

import autobias as ab
from models import endometrial, gasoline
from tests.estimation.likelihoods import PEERS, gamma, linear, poisson


def design(frame, *columns):
    dummies = pd.get_dummies(frame[list(columns)], drop_first=True)
    return np.column_stack([np.ones(len(frame)), dummies])


def probit(beta, y, x):
    return log_ndtr((2 * y - 1) * (x @ beta))


def cloglog(beta, y, x):
    hazard = jnp.exp(x @ beta)
    return jnp.where(y == 1, jnp.log(-jnp.expm1(-hazard)), -hazard)


def binomial(beta, y, x):
    return stats.binom.logpmf(y, x["trials"], jax.nn.sigmoid(x["design"] @ beta))


def gamma_regression(theta, y, x):
    shape = 1 / theta["variance"]
    return stats.gamma.logpdf(y, shape, scale=jnp.exp(x @ theta["beta"]) / shape)


def inverse_gaussian(theta, y, x):
    mu, phi = jnp.exp(x @ theta["beta"]), theta["variance"]
    return -((y - mu) ** 2) / (2 * phi * mu**2 * y) - jnp.log(2 * jnp.pi * phi * y**3) / 2


def negative_binomial(theta, y, x):
    size = 1 / theta["variance"]
    return stats.nbinom.logpmf(y, size, size / (size + jnp.exp(x @ theta["beta"])))


def multinomial(beta, y, x):
    return jax.nn.log_softmax(jnp.append(0.0, beta @ x))[y]


def binary(loglik):
    return (loglik, *endometrial.data()), {"init": np.zeros(4)}


def lizards():
    frame = ab.datasets.lizards()
    x = {
        "design": design(frame, "height", "diameter", "light", "time"),
        "trials": frame.grahami + frame.opalinus,
    }
    model = ab.Model(binomial, ab.support.integers(0, lambda row: row["trials"]))
    return (model, frame.grahami, x), {"init": np.zeros(6)}


def rats():
    frame = ab.datasets.rats()
    return (poisson, frame.tumours, design(frame, "treated")), {"init": np.zeros(2)}


def clotting(loglik):
    frame = ab.datasets.clotting()
    lot, dose = frame.lot == 2, np.log(frame.concentration)
    x = np.column_stack([np.ones(len(frame)), lot, dose, lot * dose])
    model = ab.Model(loglik, ab.support.real if loglik is linear else ab.support.positive)
    return (model, frame.time, x), {"init": {"beta": np.zeros(4), "variance": 1.0}}


def quine():
    frame = ab.datasets.quine()
    x = design(frame, "Eth", "Sex", "Age", "Lrn")
    return (negative_binomial, frame.Days, x), {"init": {"beta": np.zeros(7), "variance": 1.0}}


def alligators():
    frame = ab.datasets.alligators()
    y = frame.foodchoice.map(["Fish", "Bird", "Invertebrate", "Other", "Reptile"].index)
    options = {"init": np.zeros((4, 5)), "weights": frame.freq}
    return (multinomial, y, design(frame, "size", "lake")), options


CALLS = {
    "binomial logit HG": lambda: binary(endometrial.loglik),
    "binomial probit": lambda: binary(probit),
    "binomial cloglog": lambda: binary(cloglog),
    "binomial logit cbind": lizards,
    "poisson": rats,
    "Gamma": lambda: clotting(gamma_regression),
    "inverse.gaussian": lambda: clotting(inverse_gaussian),
    "gaussian": lambda: clotting(linear),
    "negative binomial": quine,
    "baseline-category": alligators,
    "beta logit yield ~ batch + temp; precision link identity": lambda: (
        (gasoline.loglik, *gasoline.data()),
        {"init": gasoline.INIT},
    ),
}
# The other cases are fitted through `regress`.
CASES = [
    pytest.param(
        case,
        call,
        id=f"{name[:20]}-{case['method']}",
        marks=[pytest.mark.quick] * ("HG" in name or "precision" in name),
    )
    for name, call in CALLS.items()
    for case in PEERS
    if case["model"].startswith(name)
    and (case["method"] in ("median", "jeffreys") or case["data"] in ("endometrial", "gasoline"))
]


def test_every_median_and_jeffreys_case_is_covered():
    covered = [case.values[0] for case in CASES]
    assert all(case in covered for case in PEERS if case["method"] in ("median", "jeffreys"))


@pytest.mark.parametrize(("case", "call"), CASES)
def test_fit_agrees_with_peer(case, call):
    arguments, options = call()
    fit = ab.fit(*arguments, **options, method=case["method"])
    estimate, se = (np.array(list(case[part].values())) for part in ("estimate", "se"))
    assert fit.converged
    assert np.max(np.abs(fit.coef - estimate) / se) < 1e-5
    assert np.max(np.abs(np.sqrt(np.diag(fit.cov)) / se - 1)) < 1e-5


def weibull(theta, y):
    shape, scale = theta
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - (y / scale) ** shape


def beta(theta, y):
    a, b = theta
    return (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) + gammaln(a + b) - gammaln(theta).sum()


@pytest.mark.parametrize(
    ("name", "loglik", "theta"),
    [("gamma at", gamma, [2.5, 1.5]), ("Weibull", weibull, [1.7, 2]), ("beta at", beta, [2, 5])],
)
def test_first_order_bias_agrees_with_mle_tools(name, loglik, theta):
    (case,) = (case for case in PEERS if case["model"].startswith(name))
    bias, se = (np.array(list(case[part].values())) for part in ("estimate", "se"))
    assert np.max(np.abs(ab.bias(loglik, theta, n=20) - bias) / se) < 1e-5
