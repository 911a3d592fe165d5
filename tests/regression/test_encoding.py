"""Designs that are long, or have no column at all."""

import numpy as np
import pandas as pd
import pytest

import autobias as ab
from autobias.regression import encoding


def test_blocks_make_the_same_matrix(monkeypatch):
    rng = np.random.default_rng(0)
    # Each block lacks some level, and the last has a single row.
    data = pd.DataFrame({"g": np.repeat(list("abc"), 27), "x": rng.normal(size=81)})
    data = data.assign(z=rng.random(81) < 0.5, y=rng.poisson(3, 81))
    call = "y ~ C(g, Sum) * poly(x, 2) + z", data, ab.families.Poisson()
    whole = ab.regress(*call)
    monkeypatch.setattr(encoding, "_ROWS_AT_ONCE", 20)
    parts = ab.regress(*call)
    assert parts.names == whole.names
    assert np.array_equal(parts.x["beta"], whole.x["beta"])
    assert parts.predict(data).estimate.equals(whole.predict(data).estimate)


def test_a_mean_may_have_no_column():
    data = {"z": np.arange(6.0), "y": [0, 1] * 3, "g": np.zeros(6)}
    variance = ab.regress("z ~ 0", data, ab.families.Gaussian()).coef
    assert variance == pytest.approx([np.mean(data["z"] ** 2)])
    with pytest.warns(ab.AutobiasWarning), pytest.raises(ab.AutobiasError, match="nothing to"):
        ab.regress("y ~ 0 + g", data, ab.families.Binomial())
