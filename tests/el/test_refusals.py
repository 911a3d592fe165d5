"""Bad input to empirical likelihood is named."""

import jax.numpy as jnp
import numpy as np
import pytest

import autobias as ab
from autobias import el

Y = ab.datasets.clotting()["time"].to_numpy(float)


def deviation(mean, row):
    return row - mean


REFUSED = {
    "Too few observations": lambda: el.test(deviation, np.zeros(3), np.eye(3)),
    "frequencies, not proportions": lambda: el.mean(
        Y, weights=ab.weights.frequency(np.full(18, 1 / 20))
    ),
    "data is NaN or infinite in row 1": lambda: el.test(deviation, 0.0, [1, np.nan, 3]),
    "collinear at theta: number 1": lambda: el.test(deviation, [20, 40], np.c_[Y, 2 * Y]),
    "constant over the rows": lambda: el.mean(np.ones(18)),
    "NaN or infinite at theta": lambda: el.test(lambda t, y: jnp.log(y - t), 20.0, Y),
    "cannot determine 2": lambda: el.fit(lambda t, y: y - t.sum(), Y, init=[0, 0]),
    "jump as the": lambda: el.fit(lambda t, y: (y - t, (y <= t) - 0.5), Y, init=30.0),
    "jax.numpy": lambda: el.test(lambda t, y: np.log(y) - t, 1.0, Y),
    "Did you mean 'adjusted'": lambda: el.mean(Y, correction="adjust"),
    "Did you mean 'bartlett'": lambda: el.mean(Y).confint(method="bartlet"),
    "positive number": lambda: el.Penalised(h=0),
    "bootstrap_bartlett": lambda: el.variance(Y).confint(method="bartlett"),
    "whole numbers": lambda: el.mean(Y, weights=np.full(18, 1.5)).test(30, "bootstrap"),
    "too few for the level": lambda: el.mean(Y).confint(0.99, "bootstrap", replicates=20),
    "nothing to test": lambda: el.mean(Y).goodness_of_fit(),
    "two parameters": lambda: el.mean(Y).region(),
    "Say which parameters": lambda: el.mean(Y).test([1.0, 2.0]),
    "single restriction": lambda: el.mean(Y).test([[1.0], [2.0]], alternative="less"),
    "one parameter and one": lambda: el.test(deviation, [0, 0], np.c_[Y, Y], alternative="less"),
    "always or never": lambda: el.probability(Y > 0),
    "between 0 and 1": lambda: el.quantile(Y, 50),
    "binomial response": lambda: el.regression(Y, np.ones(18), "binomial"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(ab.AutobiasError, match=message):
        REFUSED[message]()


def test_a_one_sided_table_has_the_one_sided_limit():
    fit = el.mean(Y)
    row = fit.to_frame(alternative="less").iloc[0]
    assert row.lower == -np.inf
    assert row.upper == pytest.approx(float(fit.confint(0.9)[0, 1]))


def test_a_kink_is_not_a_jump():
    fit = el.fit(lambda t, y: jnp.where(abs(y - t) < 10, y - t, 10 * jnp.sign(y - t)), Y, init=20.0)
    assert np.clip(Y - fit.coef, -10, 10).sum() == pytest.approx(0, abs=1e-9)


def test_separated_data_give_no_estimate():
    x = np.c_[np.ones(18), Y]
    with pytest.warns(ab.AutobiasWarning, match="separated"):
        fit = el.regression(Y > 30, x, "binomial")
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()
    with pytest.raises(ab.AutobiasError, match="cannot be used"):
        fit.confint()
