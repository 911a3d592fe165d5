"""Data frames that a study's method returns are read by their labels."""

import jax.scipy.stats as js
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab

MODEL = ab.Model(lambda theta, y: js.norm.logpdf(y, theta["mean"], theta["sd"]), ab.support.real)
BACKWARDS = ["sd", "mean"]


def study(method):
    return ab.study(
        MODEL, {"mean": 10.0, "sd": 2.0}, n=5, methods={"f": method}, replicates=3, key=0
    )


@pytest.mark.parametrize("turned", [False, True])
def test_a_row_or_a_column_is_matched_by_name(turned):
    column = pd.DataFrame({"estimate": [2.0, 10.0]}, index=BACKWARDS)
    assert_allclose(study(lambda y: column.T if turned else column).estimates["f"][0], [10, 2])


def test_rows_of_limits_are_matched_by_name():
    limits = pd.DataFrame([[1.0, 3.0], [9.0, 12.0]], index=BACKWARDS)
    found = study(lambda y: ab.Estimate(np.array([10.0, 2.0]), interval=limits)).to_frame()
    assert_allclose(found.query("measure == 'width'").value, [3, 2])


def test_other_names_are_refused():
    with pytest.raises(ab.AutobiasError, match="the parameters are"):
        study(lambda y: pd.DataFrame({"sigma": [2.0], "mu": [10.0]}))
