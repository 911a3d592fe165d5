"""A pandas object that names the parameters or the statistics is matched by those names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)) * [3, 1], columns=["y", "x"])


def test_a_contrast_is_matched_by_name():
    fit = ab.regress("y ~ x", DATA, ab.families.Gaussian())
    contrast = pd.Series({"x": 1.0, "dispersion": 0.0, "Intercept": 0.0})
    assert_allclose(fit.test(contrast.to_frame().T).statistic, fit.test("x").statistic)
    with pytest.raises(ab.AutobiasError, match="values, or a contrast"):
        fit.test(contrast)
    with pytest.raises(ab.AutobiasError, match="needs each of"):
        fit.test(contrast.rename({"x": "z"}).to_frame().T)


@pytest.mark.parametrize("cov", [DATA.cov() / 20, DATA.var() / 20], ids=["matrix", "diagonal"])
def test_a_given_variance_is_matched_by_name(cov):
    means = DATA.mean().to_dict()
    fit = ab.indirect.fit(lambda s: s, means, init=means, bridge=lambda theta: theta, cov=cov)
    assert_allclose([fit.se["y"], fit.se["x"]], DATA.sem())
