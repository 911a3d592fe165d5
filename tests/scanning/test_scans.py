"""Every row of a scan is the fit that regress gives."""

import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import autobias as ab
from autobias import families
from autobias.scanning import lanes

RANDOM, N = np.random.default_rng(0), 120
DATA = pd.DataFrame({"age": RANDOM.normal(50, 9, N), "sex": RANDOM.choice(["f", "m"], N)})
DATA = DATA.assign(
    ill=RANDOM.random(N) < 0.3,
    count=RANDOM.negative_binomial(2, 0.4, N),
    size=RANDOM.gamma(3, size=N),
    grade=RANDOM.integers(0, 3, N),
    w=RANDOM.integers(0, 3, N),
    site=np.arange(N) // 6,
)
G = pd.DataFrame(
    {
        "common": RANDOM.binomial(2, 0.3, N),
        "rare": 1 * (DATA.ill & (np.arange(N) < 12)),
        "single": 1 * (np.arange(N) == 7),
        "gappy": np.where(np.arange(N) % 9, RANDOM.normal(size=N), np.nan),
        "year": RANDOM.integers(1990, 2020, N),
    }
)


def quiet(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ab.AutobiasWarning):
        return function(*arguments, **options)


def assert_is_regress(row, fit, name, test, intervals="wald"):
    wanted = fit.to_frame().loc[name, ["estimate", "se"]]
    assert_allclose(row[["estimate", "se"]].astype(float), wanted, 2e-6)
    assert_allclose(
        row[["lower", "upper"]].astype(float),
        fit.confint(0.95, intervals, parameters=name)[0],
        1e-5,
    )
    assert_allclose(row["pvalue"], fit.test(name, test).pvalue, 1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("ill ~ age + sex", families.Binomial(), {"test": "lr", "intervals": "profile"}),
        ("ill ~ age", families.Binomial("probit"), {"test": "score", "method": "median"}),
        ("ill ~ bs(age, df=3)", families.Binomial(), {"test": "wald", "method": "flac"}),
        ("count ~ age", families.NegativeBinomial(), {"test": "score", "weights": "w"}),
        ("size ~ 1 | sex", families.Gamma(), {"test": "lr", "method": "ml"}),
        ("size ~ age", families.Gamma(), {"test": "score", "fixed": {"dispersion": 0.5}}),
        ("ill ~ age", families.Binomial(), {"test": "lr", "fixed": {"age": 0.02}}),
        ("ill ~ 1", families.Binomial(), {"test": "lr", "fixed": {"Intercept": -1}}),
        ("grade ~ sex", families.Cumulative(), {"test": "wald"}),
        ("Surv(size, ill) ~ age", families.Cox(), {"test": "lr"}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_column_gets_the_fit_of_regress(formula, family, options):
    columns = G if "weights" not in options else G.drop(columns="single")
    table = ab.scan(formula, DATA, family, columns=columns, **options).to_frame()
    shared = {key: options[key] for key in options.keys() & {"method", "weights", "fixed"}}
    for name in columns:
        whole = formula.replace("~", f"~ {name} +")
        fit = quiet(ab.regress, whole, DATA.join(G), family, **shared)
        assert_is_regress(
            table.loc[name], fit, name, options["test"], options.get("intervals", "wald")
        )
    assert table["missing"].drop("gappy").eq(0).all() and table["missing"]["gappy"] > 0


@pytest.mark.slow
def test_compiled_lanes_give_what_the_host_does(monkeypatch):
    columns = RANDOM.binomial(2, RANDOM.uniform(0.02, 0.2, 100), (N, 100)) * 1.0
    columns[3, ::7] = np.nan
    # With no cases left, this one alone is searched for other roots.
    columns[DATA.ill, 9] = np.nan
    call = "ill ~ age + sex", DATA, families.Binomial()
    on_host = quiet(ab.scan, *call, columns=columns).to_frame()
    monkeypatch.setattr(lanes, "_WORTH_COMPILING", 0)
    compiled = quiet(ab.scan, *call, columns=columns).to_frame()
    pd.testing.assert_frame_equal(compiled, on_host, atol=1e-5)


@pytest.mark.quick
def test_each_response_gets_the_fit_of_regress():
    responses = 1.0 * (RANDOM.random((N, 5)) < [0.5, 0.03, 0.2, 0, 0.4])
    responses[:9, 2], responses[0, 4] = np.nan, 7
    with pytest.warns(ab.AutobiasWarning) as caught:
        found = ab.scan("y ~ sex + age", DATA, families.Binomial(), responses=responses)
    assert "number 4" in str(caught[0].message) and "1 refused" in str(caught[1].message)
    table = found.to_frame()
    assert table["status"].tolist()[2:] == ["converged", "constant or aliased", "refused"]
    for j in range(3):
        fit = quiet(
            ab.regress, "y ~ sex + age", DATA.assign(y=responses[:, j]), families.Binomial()
        )
        assert_is_regress(table.loc[j], fit, "sex[T.m]", "lr")


def test_a_term_of_several_coefficients_has_a_row_for_each():
    table = ab.scan("grade ~ sex", DATA, families.Multinomial(), columns=G[["common"]]).to_frame()
    fit = ab.regress("grade ~ sex + common", DATA.join(G), families.Multinomial())
    assert table["coefficient"].tolist() == ["1", "2"]
    assert_allclose(table["estimate"], fit.params["beta"][:, -1])
    assert_allclose(table["pvalue"], fit.test("common", "lr").pvalue)


def test_bad_columns_get_a_status_and_stop_nothing():
    columns = {"flat": np.ones(N), "twin": 2 * DATA.age - 1, "none": np.full(N, np.nan)}
    columns |= {"rare": G.rare, "wild": np.where(G.single, np.inf, 1), "common": G.common}
    call = "ill ~ age", DATA, families.Binomial()
    table = quiet(ab.scan, *call, columns=columns, method="ml").to_frame()
    assert table["status"].tolist()[:3] == ["constant or aliased"] * 3
    assert table["status"].tolist()[4:] == ["refused", "converged"]
    assert table["estimate"]["rare"] == np.inf and table["pvalue"]["rare"] < 0.05


def test_every_form_of_columns_gives_the_same(tmp_path):
    whole = RANDOM.binomial(2, 0.2, (N, 300)).astype(np.int8)
    np.save(tmp_path / "g.npy", whole)
    shuffled = pd.DataFrame(whole).sample(frac=1, random_state=0)
    pieces = (whole[:, start : start + 70] for start in range(0, 300, 70))
    forms = [sparse.csr_array(whole), np.load(tmp_path / "g.npy", "r"), shuffled, pieces]
    call = "ill ~ age", DATA, families.Binomial()
    first = ab.scan(*call, columns=whole, test="wald")
    for form in *forms, pl.DataFrame(whole):
        again = ab.scan(*call, columns=form, test="wald")
        assert_allclose(again.to_frame()["estimate"], first.to_frame()["estimate"])
    first.save(tmp_path / "scan")
    assert ab.load(tmp_path / "scan").summary() == first.summary()
    points = ab.plot.qq(first).lines[-1].get_ydata()
    assert_allclose(points, -np.log10(np.sort(first.to_frame()["pvalue"])))
    with pytest.raises(ab.AutobiasError, match="Transpose"):
        ab.scan(*call, columns=whole.T)


def test_a_p_value_below_the_least_float_keeps_its_logarithm():
    data = {"y": G.year + RANDOM.normal(size=N)}
    found = ab.scan("y ~ 1", data, families.Gaussian(), columns=G.year, test="wald")
    row = found.to_frame().iloc[0]
    assert row.pvalue == 0 and "e-1" in found.summary()
    assert_allclose(row.log_pvalue, stats.norm.logsf(row.estimate / row.se) + np.log(2))


@pytest.mark.slow
def test_a_checkpoint_resumes_only_the_same_columns_and_workers_agree(tmp_path, monkeypatch):
    columns = RANDOM.normal(size=(N, 300))
    call, options = ("ill ~ age", DATA, families.Binomial()), {"checkpoint": tmp_path / "kept"}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        first = ab.scan(*call, columns=columns, executor=pool, **options).to_frame()
    columns[:, -1] *= 2
    fitted, fill = [], lanes.Batched.fill
    monkeypatch.setattr(lanes.Batched, "fill", lambda *a: fitted.append(len(a[-1])) or fill(*a))
    again = ab.scan(*call, columns=columns, **options).to_frame()
    assert fitted == [300 - 256]
    assert_allclose(again["estimate"] * [*[1] * 299, 2], first["estimate"], 1e-6)
    with pytest.raises(ab.AutobiasError, match="left untouched"):
        ab.scan("ill ~ age", DATA.assign(ill=~DATA.ill), call[2], columns=columns, **options)


def test_fixed_values_are_shown_and_cannot_be_what_is_scanned():
    call, responses = ("y ~ age + sex", DATA, families.Binomial()), DATA[["ill"]]
    found = ab.scan(*call, responses=responses, fixed={"Intercept": -1})
    fit = ab.regress("ill ~ age + sex", *call[1:], fixed={"Intercept": -1})
    assert_is_regress(found.to_frame().iloc[0], fit, "age", "lr")
    assert "Held fixed: Intercept = -1." in str(found.summary())
    with pytest.raises(ab.AutobiasError, match="holds what the scan is to estimate"):
        ab.scan(*call, responses=responses, fixed={"age": 0})


def stored_scan(folder, columns):
    variants = 1 * ((np.arange(79)[:, None] ** 2 * np.arange(1, columns + 1) + 5) % 311 < 40)
    call = "HG ~ PI + EH", ab.datasets.endometrial(), families.Binomial()
    return ab.scan(*call, columns=variants, checkpoint=folder).to_frame()


def test_a_checkpoint_of_version_1_resumes(tmp_path, monkeypatch):
    wanted, fitted, fill = stored_scan(None, 260), [], lanes.Batched.fill
    folder = shutil.copytree(Path(__file__).parents[1] / "reference" / "scan-1", tmp_path / "kept")
    monkeypatch.setattr(lanes.Batched, "fill", lambda *a: fitted.append(len(a[-1])) or fill(*a))
    pd.testing.assert_frame_equal(stored_scan(folder, 260), wanted, rtol=1e-5)
    assert fitted == [260 - 256]
