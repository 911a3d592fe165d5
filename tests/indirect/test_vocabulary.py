"""One-sided inference, contrasts, quantities and pickles, where H is a parabola."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from models import linkage


def update(fit):
    return fit.one_step(linkage.INTERCROSS, linkage.PHENOTYPES, weights=linkage.COUNTS)


@pytest.mark.parametrize("level", [0.9, 0.5, 0.2])
@pytest.mark.parametrize("method", ["wald", "lr", "one_step"])
def test_one_side_is_the_normal_tail(method, level):
    fit = linkage.adjusted()
    fit, method = (update(fit), "wald") if method == "one_step" else (fit, method)
    law = stats.norm(fit.coef[0], fit.se)
    limits = fit.confint(level, method, alternative="greater", parameters="theta")
    assert_allclose(limits, [[law.isf(level), np.inf]])
    test = fit.test("2 * theta = 1", method, alternative="less", level=level)
    assert_allclose(
        [test.pvalue, test.lower, test.upper], [law.sf(0.5), -np.inf, 2 * law.ppf(level)]
    )


def test_an_update_has_the_delta_method():
    step = update(linkage.adjusted())
    logarithm = step.quantity("log(theta)", names=["log"])
    assert_allclose(
        [logarithm.coef[0], logarithm.se], [np.log(step.coef[0]), step.se / step.coef[0]]
    )
    assert_allclose(logarithm.to_frame(exponentiate=True).loc["log", "estimate"], step.coef[0])
    with pytest.raises(ab.AutobiasError, match="2 names for 1"):
        step.quantity("theta", names=["a", "b"])


def test_pickles():
    fit = linkage.adjusted()
    results = fit, update(fit), ab.indirect.select(fit, {"full": []})
    back, *others = pickle.loads(pickle.dumps(results))
    assert list(map(repr, (back, *others))) == list(map(repr, results))
    assert (back.naive, back.test("theta = 0.5")) == (fit.naive, fit.test("theta = 0.5"))
    assert "_surface" not in vars(back)
    assert_allclose(back.confint(method="profile"), fit.confint())
