"""The file of a saved result, and the files that were written before."""

import datetime
import decimal
import json
import pickle
import zipfile
from collections import OrderedDict, namedtuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import autobias as ab
from autobias.io.records import Encoder, decoded
from tests.results import saved_kinds
from tests.results.saved import FOLDER, answers, results
from tests.results.test_saving import TIMES, exponential


def test_bad_files_are_named(tmp_path):
    path = tmp_path / "fit"
    ab.fit(exponential, TIMES, init=1.0).save(path)
    whole = path.read_bytes()
    for content, message in [
        *((whole[:end], "truncated or damaged") for end in (0, 3, 200, len(whole) - 9)),
        (whole[:100] + bytes(20) + whole[120:], "truncated or damaged"),
        (pickle.dumps(1), "looks like a pickle"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ab.AutobiasError, match=message):
            ab.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("record.json", json.dumps({"format": "autobias result", "version": 2}))
    with pytest.raises(ab.AutobiasError, match="Upgrade"):
        ab.load(path)
    with pytest.raises(ab.AutobiasError, match="No such file"):
        ab.load(tmp_path / "other")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = ab.fit(exponential, TIMES, init=1.0), tmp_path / "fit"
    fit.save(path)
    before = path.read_bytes()

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(ab.AutobiasError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def round_trip(value):
    encode = Encoder()
    return decoded(json.loads(json.dumps(encode(value), allow_nan=False)), encode.arrays)


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text()
    | st.dates()
    | st.binary()
)


@given(
    st.recursive(
        SCALARS,
        lambda inner: (
            st.lists(inner) | st.tuples(inner) | st.dictionaries(SCALARS | st.just("$"), inner)
        ),
        max_leaves=8,
    )
)
def test_plain_values_come_back(value):
    assert repr(round_trip(value)) == repr(value)


@pytest.mark.quick
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo")[[0, 2, 1]],
        pd.period_range("2020-01", periods=3, freq="M", name="month"),
        pd.to_timedelta([1, 5, 2], "h"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["id", None]),
        pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
        pd.Index([2**70, decimal.Decimal("1.10"), datetime.date(2020, 1, 1)], object),
        pd.Index([True, None, False], "boolean"),
        pd.Index(["a", None, "c"]),
        pd.RangeIndex(9, 0, -3),
    ],
)
def test_labels_come_back(index):
    series = pd.Series(index.to_flat_index(), index, name="x")
    pd.testing.assert_series_equal(round_trip(series), series)
    point = OrderedDict(b=namedtuple("Point", "x y")(1, 2), a=1)
    assert repr(round_trip(point)) == repr(point)


@pytest.mark.quick
@pytest.mark.parametrize("name", results)
def test_files_of_version_1_open_whole(name):
    expected = json.loads((FOLDER / "answers.json").read_text())[name]
    result = ab.load(FOLDER / f"{name}.autobias", exponential if name == "fit" else None)
    assert str(result)
    for found, stored in zip(answers(name, result), expected, strict=True):
        assert_allclose(found, stored, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", saved_kinds.results)
def test_files_of_each_kind_of_model_open_whole(name):
    expected = json.loads((saved_kinds.FOLDER / "answers.json").read_text())[name]
    model = saved_kinds.indexing if name == "indexed" else None
    result = ab.load(saved_kinds.FOLDER / f"{name}.autobias", model)
    assert str(result)
    for found, stored in zip(saved_kinds.answers(name, result), expected, strict=True):
        assert_allclose(found, stored, rtol=1e-6, atol=1e-9)
