"""Columns meet the right rows, however they are held."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RANDOM.random(60) < 0.4, "x": RANDOM.normal(size=60)})
G, ORDER = RANDOM.integers(0, 3, (60, 2), np.int8), RANDOM.permutation(60)


def estimates(data, columns, formula="y ~ x", **options):
    found = ab.scan(formula, data, ab.families.Binomial(), columns=columns, **options)
    return found.to_frame()["estimate"].to_numpy()


@pytest.mark.parametrize(
    "held", [pd.DataFrame, lambda g: pd.DataFrame(g).astype("Int8"), lambda g: dict(enumerate(g.T))]
)
def test_a_missing_byte_is_missing_in_a_frame(held):
    gaps = np.where(np.arange(60)[:, None] % 9 == 0, np.int8(-127), G)
    assert_allclose(estimates(DATA, held(gaps)), estimates(DATA, np.where(gaps < 0, np.nan, G)))


def test_only_labels_are_aligned_and_they_must_match():
    expected, shuffled = estimates(DATA, G), DATA.iloc[ORDER]
    assert_allclose(estimates(shuffled, pd.DataFrame(G)), expected)
    assert_allclose(estimates(shuffled, dict(enumerate(G[ORDER].T))), expected)
    assert_allclose(estimates(shuffled.to_dict("list"), pd.DataFrame(G).iloc[ORDER]), expected)
    with pytest.raises(ab.AutobiasError, match="lacks some of the data's labels"):
        estimates(DATA.rename(index=str), pd.DataFrame(G))
    with pytest.raises(ab.AutobiasError, match="lacks some of the data's labels"):
        estimates(DATA, pd.DataFrame(G).rename(index={7: 999}).iloc[ORDER])


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1"])
def test_a_checkpoint_refuses_rows_in_another_order(formula, tmp_path):
    estimates(DATA.iloc[ORDER], G, formula, checkpoint=tmp_path)
    with pytest.raises(ab.AutobiasError, match="their order"):
        estimates(DATA, G, formula, checkpoint=tmp_path)


def test_a_column_never_takes_the_place_of_an_interaction():
    data = DATA.assign(f=list("abc") * 20)
    # The second column's gaps leave a coefficient of the covariates out, which is no fault of its.
    gappy = np.where((data.f == "c") & (data.index > 2), np.nan, G[:, 0])
    with pytest.warns(ab.AutobiasWarning, match="1 constant or aliased"):
        found = estimates(data, np.column_stack([data.x * (data.f == "b"), gappy]), "y ~ x * f")
    with pytest.warns(ab.AutobiasWarning):
        fit = ab.regress("y ~ x * f + g", data.assign(g=gappy), ab.families.Binomial())
    assert fit.aliased
    assert_allclose(found, [np.nan, fit.to_frame()["estimate"]["g"]])


def test_terms_learn_from_rows_that_a_column_lacks():
    gappy = np.where(DATA.x > 0.8, np.nan, G[:, 0])
    for terms in "bs(x, df=2, degree=1)", "I(x > x.median()) + x.shift(1, fill_value=0)":
        with pytest.warns(ab.AutobiasWarning, match="Dropped"):
            fit = ab.regress(f"y ~ {terms} + g", DATA.assign(g=gappy), ab.families.Binomial())
        assert_allclose(estimates(DATA, pa.table({"g": gappy}), f"y ~ {terms}"), fit.coef[-1], 1e-5)


def test_names_for_columns_and_an_empty_term_are_refused():
    with pytest.raises(ab.AutobiasError, match="not their names"):
        estimates(DATA, ["x"])
    with pytest.raises(ab.AutobiasError, match="Name another with term="):
        ab.scan("r ~ I(0 * x) + x", DATA, ab.families.Binomial(), responses=G > 0)


@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_one_side_is_that_of_regress(alternative):
    call = "y ~ x", DATA, ab.families.Binomial()
    found = ab.scan(*call, columns=G)
    for j, row in found.to_frame(alternative=alternative).iterrows():
        fit = ab.regress("y ~ x + g", DATA.assign(g=G[:, j]), call[2])
        assert_allclose(row.pvalue, fit.test("g", "lr", alternative=alternative).pvalue, 1e-6)
        limits = fit.confint(alternative=alternative, parameters="g")[0]
        assert_allclose([row.lower, row.upper], limits, 1e-6)
    assert f"one-sided ({alternative})" in found.summary(alternative=alternative)
    with pytest.raises(ab.AutobiasError, match="two-sided profile limits"):
        ab.scan(*call, columns=G[:, 0], intervals="profile").to_frame(alternative=alternative)


def test_a_response_that_lacks_a_level_says_so():
    data = DATA.assign(f=list("abc") * 20)
    responses = np.column_stack([G[:, 0] > 0, np.where(data.f == "a", np.nan, data.y)])
    with pytest.warns(ab.AutobiasWarning) as caught:
        found = ab.scan("r ~ f", data, ab.families.Binomial(), responses=responses)
    assert any("lack a level" in str(each.message) for each in caught)
    assert list(found.to_frame()["status"]) == ["converged"] * 2 + ["refused"] * 2


def test_a_reader_is_refused_in_place_of_its_blocks():
    with pytest.raises(ab.AutobiasError, match="iterator of the blocks"):
        estimates(DATA, SimpleNamespace(shape=G.shape))


def test_a_family_of_ones_own_is_scanned():
    def normal(y, mu, variance):
        return -(jnp.log(variance) + (y - mu) ** 2 / variance) / 2

    family = ab.families.Custom(
        normal, ab.support.real, parameters={"variance": ab.support.positive}
    )
    table = ab.scan("x ~ 1", DATA, family, columns=G, test="wald").to_frame()
    lines = [stats.linregress(column, DATA.x) for column in G.T]
    assert_allclose(table[["estimate", "se"]], [(own.slope, own.stderr) for own in lines], 1e-6)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_is_shown_on_request(progress, capsys):
    estimates(DATA, G, progress=progress)
    assert ("columns/s" in capsys.readouterr().err) == progress
