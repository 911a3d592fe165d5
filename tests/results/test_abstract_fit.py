"""Every fit answers the same calls, and its tables agree with its intervals and tests."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from models import linkage
from tests.estimation.likelihoods import TIMES
from tests.released.cases import adjusted, el_mean, linear_fit, regression


def one_step():
    return adjusted().one_step(linkage.INTERCROSS, linkage.PHENOTYPES, weights=linkage.COUNTS)


FITS = {
    "likelihood": (linear_fit, "wald"),
    "regression": (regression, "wald"),
    "el": (el_mean, "chi2"),
    "quantile": (lambda: ab.el.quantile(TIMES), "chi2"),
    "indirect": (adjusted, "wald"),
    "one step": (one_step, "wald"),
}


@pytest.mark.parametrize("name", FITS)
def test_a_table_has_the_default_intervals(name):
    make, default = FITS[name]
    fit = make()
    options = {"alternative": "greater", "replicates": 99, "key": 3}
    limits = fit.confint(0.9, default, **options)
    assert_allclose(fit.confint(0.9, **options), limits)
    assert_allclose(fit.to_frame(0.9, **options)[["lower", "upper"]], limits)
    assert str(fit.summary(0.9, **options)) == str(fit.summary(0.9, default, **options))
    if name != "quantile":
        at_limit = fit.test({0: float(limits[0, 0])}, **options)
        assert at_limit.pvalue == pytest.approx(0.1, abs=1e-5)
    for call in fit.confint, fit.summary, fit.to_frame:
        with pytest.raises(ab.AutobiasError, match="guess"):
            call(method="guess")


@pytest.mark.parametrize("name", ["likelihood", "el", "quantile"])
def test_a_fit_saved_without_data_prints_as_it_did(name, tmp_path):
    fit = FITS[name][0]()
    fit.save(tmp_path / "fit.ab", data=False)
    loaded = pickle.loads(pickle.dumps(ab.load(tmp_path / "fit.ab")))
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.to_frame(), fit.to_frame())
    if not np.isnan(fit.cov).any():
        asked = {"method": "wald", "alternative": "less"}
        assert_allclose(loaded.to_frame(**asked), fit.to_frame(**asked))
