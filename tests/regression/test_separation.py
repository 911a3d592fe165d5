"""Separation is found exactly, and mean bias reduction stays finite under it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import autobias as ab
from autobias.regression.separation import find_separation
from benchmarks.sparse_designs import FAMILIES, design, root_trouble
from tests.marks import slow


def binary(x, y):
    x = np.column_stack([np.ones(len(y)), x])
    return find_separation(x * (2 * np.array(y)[:, None] - 1), ["a", "b"])


def test_the_three_kinds_of_data():
    assert not binary([1, 2, 3, 4], [0, 1, 0, 1])
    complete, touching = binary([1, 2, 3, 4], [0, 0, 1, 1]), binary([1, 2, 2, 4], [0, 0, 1, 1])
    assert complete.infinite == touching.infinite == {"a": -np.inf, "b": np.inf}
    assert complete.complete and not touching.complete
    assert binary([0, 0, 1], [0, 1, 0]).infinite == {"b": -np.inf}
    assert np.isnan(binary([-1, 1], [0, 1]).infinite["a"])


def test_single_precision_margins_give_the_same_answer():
    data = ab.datasets.endometrial()
    margins = data.assign(HG=1).mul(2 * data.HG - 1, axis=0).to_numpy(np.float32)
    assert find_separation(margins, data.columns).infinite == {"NV": np.inf}


def test_one_row_in_many_decides():
    x = np.linspace(0, 1, 5001) + 2000
    y = x > 2000.5
    assert binary(x, y).complete
    y[2502] = False
    assert not binary(x, y)


@given(st.lists(st.tuples(st.integers(0, 5), st.booleans()), min_size=2), st.integers(-6, 6))
def test_one_covariate_separates_when_the_classes_do_not_interleave(rows, power):
    x, y = np.transpose([(5, False), (0, rows[0][1]), *rows])
    low, high = x[y == 0], x[y == 1]
    apart = not len(high) or low.max() <= high.min() or high.max() <= low.min()
    assert bool(binary(x * 10.0**power, y)) == apart


def test_endometrial_is_separated_by_one_covariate():
    data = ab.datasets.endometrial()
    fit = ab.regress("HG ~ NV + PI + EH", data, ab.families.Binomial())
    assert fit.separation.infinite == {"NV": np.inf} and "Quasi-complete" in fit.summary()
    with pytest.warns(ab.AutobiasWarning, match="NV"):
        fit = ab.regress("HG ~ NV + PI + EH", data, ab.families.Binomial(), method="ml")
    assert fit.infinite == ["NV"]
    np.testing.assert_allclose(fit.fitted[data.NV == 1], 1)


@pytest.mark.parametrize("kind", ["logit", slow("poisson"), slow("multinomial")])
@given(seed=st.integers(0, 2**32))
def test_mean_bias_reduction_is_finite_on_sparse_designs(kind, seed):
    data = design(seed, kind, 3)
    fit = ab.regress("y ~ .", data, FAMILIES[kind])
    assert fit.converged and np.isfinite(fit.cov).all()
    assert not root_trouble(kind, data, fit)
