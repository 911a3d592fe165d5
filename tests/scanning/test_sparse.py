"""A sparse column, fitted on its own rows, gets the fit that all the rows give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import autobias as ab
from autobias import families
from autobias.scanning import lanes

RANDOM, N = np.random.default_rng(0), 4000
DATA = pd.DataFrame({"age": RANDOM.normal(size=N), "dose": RANDOM.standard_t(5, N)})
DATA = DATA.assign(
    site=RANDOM.choice(list("abc"), N, p=[0.7, 0.29, 0.01]),
    ill=1 * (RANDOM.logistic(size=N) < DATA.age - 2),
    count=RANDOM.poisson(np.exp(DATA.age / 3)),
    k=RANDOM.binomial(3, expit(DATA.age)),
    n=RANDOM.integers(3, 6, N),
    w=RANDOM.integers(0, 3, N),
    exposure=RANDOM.normal(0, 0.2, N),
)
DATA.loc[:4, "dose"] = np.nan
G = RANDOM.binomial(2, 10 ** RANDOM.uniform(-3.3, -2, 40), (N, 40)) * 1.0
G[5, :] = 1
# A strong effect, carriers who are all cases, missing calls, dosages, and one that is common.
G[:, 0] = RANDOM.random(N) < 0.01 + 0.3 * DATA.ill
G[:, 1] = DATA.ill * (np.arange(N) < 40)
G[::200, 2:6] = np.nan
G[:, 6] *= RANDOM.random(N)
G[:, 7] = RANDOM.binomial(2, 0.3, N)
G[:, 8] = DATA.site == "c"


@pytest.fixture
def dense(monkeypatch):
    """The columns that are fitted on all the rows."""
    places, fill = [], lanes.Batched._fill_dense
    monkeypatch.setattr(lanes.Batched, "_fill_dense", lambda *a: places.extend(a[2]) or fill(*a))
    return places


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("ill ~ age + dose + site", families.Binomial(), {}),
        ("ill ~ age", families.Binomial("probit"), {"test": "score", "weights": "w"}),
        ("ill ~ age", families.Binomial("cloglog"), {"method": ab.estimators.Jeffreys(1.0)}),
        ("count ~ age + dose", families.Poisson(), {"offset": "exposure"}),
        ("k ~ age + dose", families.Binomial(trials="n"), {"test": "wald", "fixed": {"age": 1}}),
    ],
    ids=["logit", "weights", "jeffreys", "poisson", "trials"],
)
def test_the_results_are_those_of_all_the_rows(formula, family, options, dense, monkeypatch):
    found = ab.scan(formula, DATA, family, columns=G, **options).to_frame()
    assert 7 in dense and len(dense) < 15
    monkeypatch.setattr(lanes, "_WORTH_A_BACKGROUND", np.inf)
    wanted = ab.scan(formula, DATA, family, columns=G, **options).to_frame()
    assert found[["rows", "status"]].equals(wanted[["rows", "status"]])
    assert_allclose(found.estimate / wanted.se, wanted.estimate / wanted.se, 0, 1e-6)
    assert_allclose(found.se, wanted.se, 1e-6)
    assert_allclose(found.pvalue, wanted.pvalue, 1e-5)


def test_firths_equations_hold_for_a_sparse_column(dense):
    table = ab.scan("ill ~ age", DATA, families.Binomial(), columns=G, test="wald").to_frame()
    for j in 1, 20, 30:
        assert j not in dense
        x = np.column_stack([np.ones(N), DATA.age, G[:, j]])
        beta = np.zeros(3)
        for _ in range(100):
            p = expit(x @ beta)
            cov = np.linalg.inv(x.T * (p * (1 - p)) @ x)
            hats = (x @ cov * x).sum(1) * p * (1 - p)
            beta += np.clip(cov @ x.T @ (DATA.ill - p + hats * (0.5 - p)), -1, 1)
        assert_allclose(
            table.loc[j, ["estimate", "se"]].tolist(), [beta[2], cov[2, 2] ** 0.5], 1e-5
        )


@pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")
def test_a_rare_dosage_without_cases_gets_the_higher_of_its_peaks():
    rng = np.random.default_rng(3)
    dosages = (rng.random((N, 32)) < 0.03) * rng.exponential(0.01, (N, 32))
    dosages[np.flatnonzero(DATA.ill == 0)[:3]] = 1
    table = ab.scan("ill ~ age", DATA, families.Binomial(), columns=dosages).to_frame()
    null = ab.regress("ill ~ age", DATA, families.Binomial()).coef

    def height(beta, x):
        p = expit(x @ beta)
        loglik = stats.bernoulli.logpmf(DATA.ill, p).sum()
        return loglik + np.linalg.slogdet(x.T * (p * (1 - p)) @ x)[1] / 2

    for j in range(8):
        x = np.column_stack([np.ones(N), DATA.age, dosages[:, j]])
        fit = ab.regress("ill ~ age + g", DATA.assign(g=dosages[:, j]), families.Binomial())
        highest = max(height(np.r_[null, slope], x) for slope in -np.geomspace(0.01, 300, 60))
        assert height(fit.coef, x) > highest - 1e-6
        assert_allclose(table.estimate[j], fit.coef[-1], 1e-4)
