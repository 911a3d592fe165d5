"""What a saved regression holds, and what its formula may do once it is loaded."""

import ast
import json
import os
import pickle
import warnings
import zipfile
from functools import partial
from os import getcwd
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import autobias as ab
from autobias.core.errors import unwarned
from autobias.core.syntax import PARSING
from autobias.likelihood.weights import as_weights
from autobias.regression.allowed import FROM_A_FILE, forbidden
from autobias.regression.frames import Table
from autobias.regression.reading import read
from autobias.regression.transforms import PROVIDED
from tests.regression.test_formulas import DATA, GAPPY, STORED

OLD = Path(__file__).parents[1] / "reference/saved-formulas-1"


def bent(x):
    return x**3


def linear(formula, data=DATA, **options):
    with unwarned():
        return ab.regress(formula, data, ab.families.Gaussian(), method="ml", **options)


def reloaded(fit, folder, *edits):
    fit.save(folder / "fit")
    with zipfile.ZipFile(folder / "fit") as old, zipfile.ZipFile(folder / "edited", "w") as new:
        for name in old.namelist():
            text = old.read(name)
            for before, after in edits if name == "record.json" else ():
                assert before.encode() in text
                text = text.replace(before.encode(), after.encode())
            new.writestr(name, text)
    return ab.load(folder / "edited")


def contents(path):
    with zipfile.ZipFile(path) as file:
        return b"".join(map(file.read, file.namelist()))


@pytest.mark.parametrize("name", ["learnt", "coded"])
def test_released_files_predict_by_the_rules_that_they_were_fitted_by(name, tmp_path):
    answers = json.loads((OLD / "answers.json").read_text())
    fit = ab.load(OLD / f"{name}.autobias")
    for each in fit, reloaded(fit, tmp_path):
        assert_allclose(each.predict(GAPPY.loc[answers["rows"]]).estimate, answers[name])


NAMES = PROVIDED | {"pd": pd, "os": os, "special": special, "stats": stats, "ab": ab}
NAMES |= {"bent": bent, "getcwd": getcwd, "knots": [1, 2], "functions": [print], "Path": Path}
NAMES |= {"jitted": jax.jit(bent), "bound": partial(bent), "shell": partial(os.getcwd)}


@pytest.mark.parametrize(
    "text",
    [
        "bent(X) + special.expit(X) * np.pi",
        "stats.norm.ppf(X) + jitted(X) + bound(X)",
        "bs(X, knots=knots)",
        "C(X, contr.treatment('a'))",
        "X.groupby(X).transform('mean') + X.map(bent) + X.apply(np.log)",
        "pd.cut(X, np.quantile(X, [0, 1]))",
        "X.str[:2].isin({'a'})",
    ],
)
def test_ordinary_terms_are_allowed(text):
    assert forbidden(text.replace("X", "_column0_"), NAMES) is None


@pytest.mark.parametrize(
    "text",
    [
        *("open(X)", "X.map(eval)", "__import__('os')", "getattr(X, 'abs')", "getcwd()", "Path(X)"),
        *("os.getcwd()", "np.load(X)", "pd.read_csv(X)", "pd.io.common.os.getcwd()", "I(np)"),
        *("ab.load(X)", "X.to_csv('f')", "X.values.tofile('f')", "X.pipe(abs)", "X.__class__"),
        *("X.agg('to_csv')", "X.transform('abs', 0)", "X.map(X.agg)", "X.apply(X.iloc[0])"),
        *("bent.__globals__", "bent()", "bent(1)", "functions[0](X)", "X.map(functions[0])"),
        *("(lambda: X)()", "[X for _ in knots]", "f'{X}'", "'{0.a}'.format(X)", "(v := X)"),
        *("shell(X)", "scale(X, _state={})", "scale(X, **{})", "Q(X)", "np.vectorize(abs)(X)"),
    ],
)
def test_nothing_else_is(text):
    assert forbidden(text.replace("X", "_column0_"), NAMES) is not None


@pytest.mark.parametrize("place", ["abs(x)", "sqrt(z)", "exp(y)"])
def test_no_part_of_a_files_formula_escapes_the_check(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = linear("exp(y) ~ abs(x)", offset="sqrt(z)")
    back = reloaded(fit, tmp_path, (place, f"I({place[-2]}.to_csv('ran') or {place})"))
    for each in back, pickle.loads(pickle.dumps(back)):
        for use in (
            lambda fit: fit.predict(DATA),
            lambda fit: fit.effect("difference"),
            lambda fit: fit.update(data=DATA),
            lambda fit: fit.update(". ~ . + k", data=DATA),
        ):
            with pytest.raises(ab.AutobiasError, match=r"came from a file.*to_csv"):
                use(each)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "terms",
    ["({} ~ x | g)", "(-{} ~ x | g)", "(~{} ~ x | g)", "'\\'' + {} ~ x + '\\''", "x) + {} ~ (x"],
)
def test_parsing_runs_nothing(terms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    formula = "y ~ " + terms.format("scale(open('ran', 'w').close())")
    with pytest.raises(ab.AutobiasError):
        read(
            formula,
            Table(DATA),
            ab.families.Gaussian(),
            as_weights(None),
            None,
            {FROM_A_FILE: True},
            False,
            None,
        )
    assert not (tmp_path / "ran").exists()


def test_a_user_can_vouch_for_a_formula_and_a_pickle_needs_no_one_to(tmp_path):
    fit = linear("y ~ I(x.pipe(np.tanh))")
    back = reloaded(fit, tmp_path)
    with pytest.raises(ab.AutobiasError, match=r"fit.update\(fit.formula\)"):
        back.predict(DATA)
    for each in back.update(back.formula), pickle.loads(pickle.dumps(fit)):
        assert_allclose(each.predict(DATA).estimate, fit.fitted)


def test_a_file_holds_neither_names_of_rows_nor_dropped_values(tmp_path):
    data = GAPPY.set_axis([f"Patient {row}" for row in GAPPY.index])
    lost = data.y.isna()
    data = data.assign(z=data.z.mask(lost, 1234.5678), site=np.arange(60) // 6)
    data["h"] = pd.Categorical(data.h.mask(lost, "Rare disease"))
    fit = linear("y ~ log(z) + h + scale(x)", data).robust("HC1", data.site[::-1])
    back = reloaded(pickle.loads(pickle.dumps(fit)), tmp_path)
    for secret in b"Patient", b"Rare", b"1234.5678", np.float64(1234.5678).tobytes():
        assert secret not in contents(tmp_path / "fit")
    assert_allclose(back.predict(DATA), fit.predict(DATA))
    with pytest.warns(ab.AutobiasWarning, match=r"Dropped 5 of 60 .* in 'y' \(3\), 'x' \(3\)\."):
        assert_allclose(back.update().cov, fit.cov)
    with pytest.raises(ab.AutobiasError, match="pass its values"):
        back.robust("HC1", data.site)
    for formula in ". ~ . - scale(x)", ". ~ . + center(z)":
        with pytest.raises(ab.AutobiasError, match="no values of the rows that it dropped"):
            back.update(formula)


def test_terms_that_learnt_from_dropped_rows_come_back(tmp_path):
    terms = "bs(z, df=4) + I(x > x.median()) + k.fillna(0) + pd.cut(z, [0, 1, 3]) + I(a | b)"
    fit = linear(f"y ~ {terms}", GAPPY.iloc[::-1], weights=np.arange(60) % 3)
    back = reloaded(fit, tmp_path)
    rows = GAPPY.loc[fit.fitted.index]
    assert_allclose(back.predict(rows).estimate, fit.fitted)
    assert back.fitted.index.equals(fit.fitted.index)


def test_every_stored_formula_is_allowed_in_a_file():
    scope = {"pd": pd, FROM_A_FILE: True}
    for case in (case for case in STORED["cases"] if case["coef"] and "+" not in case["r"]):
        read(
            case["formula"],
            Table(GAPPY),
            ab.families.Gaussian(),
            as_weights(None),
            None,
            scope,
            False,
            None,
        )


def test_the_filters_of_warnings_are_left_alone(tmp_path):
    """A thread that swapped them could restore another thread's, and so mute all later warnings."""
    seen = []

    def spy(x):
        seen.append(warnings.filters)
        return x

    ab.regress("y ~ spy(x) + g", DATA, ab.families.Gaussian(), method="ml").save(tmp_path / "fit")
    ab.load(tmp_path / "fit").predict(DATA)
    assert all(filters is warnings.filters for filters in seen)


def test_python_s_parser_is_used_by_one_thread_at_a_time(tmp_path, monkeypatch):
    """Python 3.11's fails now and then if two are in it."""
    is_held, parse = [], ast.parse

    def spy(*arguments, **options):
        is_held.append(PARSING._is_owned())
        return parse(*arguments, **options)

    formula = "y ~ I(x * 1.2345) * g + (x > 0.54321)"
    monkeypatch.setattr(ast, "parse", spy)
    ab.regress(formula, DATA, ab.families.Gaussian(), method="ml").save(tmp_path / "fit")
    fit = ab.load(tmp_path / "fit")
    fit.predict(DATA)
    fit.test("Intercept = 1")
    monkeypatch.undo()
    assert is_held and all(is_held)
