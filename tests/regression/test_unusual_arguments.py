"""Arguments in a form that is near the usual one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import autobias as ab


@pytest.mark.parametrize("container", [np.array, list, pd.Series])
def test_trials_must_be_named(container):
    with pytest.raises(ab.AutobiasError, match="Name the column of trials"):
        ab.families.Binomial(trials=container([3, 4]))


def test_a_scan_takes_a_lazy_frame():
    data = ab.datasets.endometrial()
    columns = pl.DataFrame({name: data[name].to_numpy() for name in ("PI", "NV")})
    lazy, eager = (
        ab.scan("HG ~ EH", data, ab.families.Binomial(), columns=given).to_frame()
        for given in (columns.lazy(), columns)
    )
    assert list(lazy.index) == ["PI", "NV"]
    assert_array_equal(lazy.estimate, eager.estimate)
