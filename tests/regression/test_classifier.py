import numpy as np
import pytest

import autobias as ab

pytest.importorskip("sklearn")

from sklearn.utils.estimator_checks import parametrize_with_checks

from autobias.classifier import BiasReducedClassifier


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out, as constant")
@parametrize_with_checks([BiasReducedClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_gives_brglm2s_estimates():
    data = ab.datasets.endometrial()
    features, labels = data[["NV", "PI", "EH"]], data.HG.map({0: "early", 1: "late"})
    fitted = BiasReducedClassifier().fit(features, labels)
    np.testing.assert_allclose(fitted.coef_, [[2.929273353, -0.03475175987, -2.604163925]], 1e-6)
    np.testing.assert_allclose(fitted.intercept_se_, [1.488691663], 1e-6)
    linear = features @ fitted.coef_[0] + 3.774559714
    np.testing.assert_allclose(fitted.decision_function(features), linear, atol=1e-6)
    assert list(fitted.predict(features)) == list(np.where(linear > 0, "late", "early"))
