"""What is drawn, against closed forms and the results drawn from."""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import autobias as ab
from autobias.plot.canvas import literal

pytestmark = pytest.mark.filterwarnings("ignore::autobias.AutobiasWarning")

# Broken mathtext, so that rendering fails wherever it is not escaped.
NAME = r"$\odds^$"
MODEL = ab.Model(lambda b, y: y * b - jnp.logaddexp(0, b), ab.support.binary, names=[NAME])
Y, TRUTH, REPLICATES = np.array([1.0, 1, 1, 1, 1, 1, 0, 0]), 1.5, 200
Z = stats.norm.ppf(0.975)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def by_numpy(y):
    """ML in closed form, which fails where the estimate is infinite."""
    share = np.asarray(y).mean()
    if share in (0, 1):
        raise ValueError("separated")
    return special.logit(share), (len(y) * share * (1 - share)) ** -0.5


@pytest.fixture(scope="module")
def fit():
    return ab.fit(MODEL, Y, init=0.0, method="ml")


@pytest.fixture(scope="module")
def separated():
    return ab.fit(MODEL, np.ones(8), init=0.0, method="ml")


@pytest.fixture(scope="module")
def study():
    methods = {"ml": "ml", "_mine": by_numpy}
    return ab.study(MODEL, TRUTH, n=8, methods=methods, replicates=REPLICATES, key=0)


@pytest.fixture(scope="module")
def grid():
    return ab.study_grid(
        MODEL, [TRUTH], n=(16, 8), methods=[by_numpy], replicates=REPLICATES, key=0
    )


def shares(n):
    return ab.simulate(MODEL, TRUTH, n=n, replicates=REPLICATES, key=0).mean(axis=1)


def wald(share, n):
    share = share[(share > 0) & (share < 1)]
    return special.logit(share), (n * share * (1 - share)) ** -0.5


def caption(ax):
    return " ".join(" ".join(text.get_text().split()) for text in ax.texts)


def labelled(ax):
    return {
        label.strip(): artist for artist, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }


def test_intervals_show_an_infinite_estimate(fit, separated, ax):
    assert ab.plot.intervals({NAME: fit, "_all ones": separated}, ax=ax) is ax
    assert_allclose(ax.lines[0].get_xdata(), np.log(3))
    ends = ax.collections[0].get_segments()[0][:, 0]
    assert_allclose(ends, np.log(3) + np.array([-Z, Z]) / 1.5**0.5)
    assert (ax.lines[-1].get_marker(), ax.lines[-1].get_xdata()[0]) == (">", ax.get_xlim()[1])
    assert "_all ones: infinite" in caption(ax) and "all ones" in "".join(labelled(ax))


def test_intervals_take_one_side(fit, ax):
    ab.plot.intervals(ab.compare(fit, fit), alternative="greater", ax=ax)
    ends = ax.collections[0].get_segments()[0][:, 0]
    assert_allclose(ends, [fit.confint(0.9)[0, 0], ax.get_xlim()[1]])
    assert "one-sided" in ax.get_xlabel()


def test_distribution_accounts_for_every_replicate(study, ax):
    ab.plot.distribution(study, ax=ax)
    share, drawn = shares(8), labelled(ax)
    finite, lost = wald(share, 8)[0], (share == 1).sum()
    for method in ("ml", "_mine"):
        heights, edges, _ = drawn[method].get_data()
        assert_allclose(heights * REPLICATES, np.histogram(finite, edges)[0])
        assert round(heights.sum() * REPLICATES) + lost == REPLICATES
    assert_allclose(ax.lines[0].get_xdata(), finite.mean(), rtol=1e-5)
    assert drawn["truth"].get_xdata()[0] == TRUTH
    assert f"{lost} infinite" in caption(ax) and f"{lost} failed" in caption(ax)


def test_bootstrap_distribution_is_set_against_the_estimate(fit, ax):
    samples = ab.bootstrap(fit, replicates=REPLICATES, key=0)
    ab.plot.distribution(samples, ax=ax)
    assert_allclose(labelled(ax)["estimate"].get_xdata(), np.log(3))
    assert f"{samples.counts.infinite} infinite" in caption(ax)


def test_zipper_ranks_the_intervals_and_keeps_room_for_the_lost(study, ax):
    ab.plot.zipper(study, method="ml", ax=ax)
    estimate, se = wald(shares(8), 8)
    order = np.argsort(np.abs(estimate - TRUTH) / se)
    covers, misses = (np.array(lines.get_segments()) for lines in ax.collections)
    assert len(misses) == np.sum(np.abs(estimate - TRUTH) > Z * se) > 0
    assert_allclose(np.vstack([covers, misses])[:, 0, 0], (estimate - Z * se)[order], atol=1e-5)
    assert f"no interval ({REPLICATES - len(se)})" in labelled(ax)
    assert_allclose(ax.patches[0].get_y(), 100 * len(se) / REPLICATES)


@pytest.mark.parametrize("measure", ["bias", "coverage"])
def test_measures_against_n(measure, grid, ax):
    getattr(ab.plot, measure)(grid, ax=ax)
    reference, line = ax.lines
    assert reference.get_ydata()[0] == {"bias": 0, "coverage": 95}[measure]
    for n, point, bar in zip(
        (8, 16), line.get_xydata(), ax.collections[1].get_segments(), strict=True
    ):
        estimate, se = wald(shares(n), n)
        each = estimate - TRUTH if measure == "bias" else 100 * (abs(estimate - TRUTH) <= Z * se)
        assert_allclose(point, [n, each.mean()])
        assert_allclose(bar[:, 1], each.mean() + np.array([-Z, Z]) * stats.sem(each))
        assert f"{REPLICATES - len(se)} at n = {n}" in caption(ax)


def test_profiles_are_the_likelihood_ratio(fit, separated, ax):
    ab.plot.profile(fit, points=4, ax=ax)
    b, height = ax.lines[0].get_data()
    top = 6 * np.log(0.75) + 2 * np.log(0.25)
    assert_allclose(height, 2 * (top - 6 * b + 8 * np.logaddexp(0, b)), atol=1e-4)
    assert not caption(ax)
    ab.plot.profile(separated, points=4, label=NAME, ax=ax)
    assert ax.get_ylabel() == "likelihood ratio statistic"
    b, height = ax.lines[2].get_data()
    assert np.isnan(b[5:]).all() and "upper limit is infinite" in caption(ax)
    roots = Z * np.array([1.35, 1, 0.02 + 1.33 * 2 / 3, 0.02 + 1.33 / 3, 0.02])
    assert_allclose(height[:5], roots**2)
    # With eight successes the statistic is 16 log(1 + exp(−b)).
    lower = -np.log(np.expm1(roots**2 / 16))
    assert_allclose(b[:4], lower[:4], rtol=1e-4)
    # The last limit lies where the likelihood is all but flat. It is right, or said to be missing.
    if np.isnan(b[4]):
        assert "lower limit was not found at 1 of 5" in caption(ax)
    else:
        assert b[4] == pytest.approx(lower[4], rel=1e-2) and "not found" not in caption(ax)


def test_quantity_curve_is_sorted_with_its_band(fit, ax):
    x = np.array([2.0, 1.0, 3.0])
    curve = ab.quantity(fit, lambda b: b * x)
    ab.plot.quantity(curve, pd.Series(x, name=NAME), ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.outer([1, 2, 3], [1, np.log(3)]))
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.sort(np.outer(x, np.log(3) + np.array([-Z, Z]) / 1.5**0.5), None))
    with pytest.raises(ab.AutobiasError, match="2 values but the quantity has 3"):
        ab.plot.quantity(curve, [1, 2], ax=ax)


def test_implicit_bridge_is_solved_inside_the_bounds(ax):
    adjusted = ab.indirect.fit(
        ab.indirect.Means(lambda y: y),
        Y,
        init=0.5,
        bridge=ab.indirect.Implicit(lambda theta, s: s - jnp.sqrt(theta)),
        constraints=ab.support.unit_interval,
    )
    drawn = labelled(ab.plot.bridge(adjusted, ax=ax))
    theta, s = drawn["bridge"].get_data()
    assert theta[0] > 0 and theta[-1] < 1 and not caption(ax)
    assert_allclose(s, np.sqrt(theta), atol=1e-6)
    assert_allclose(drawn["observed"].get_ydata(), 0.75)
    assert_allclose(drawn["adjusted estimate"].get_xdata(), 0.75**2)
    ab.plot.bridge(adjusted, values=[-1, 0.25, 0.5], ax=ax)
    assert "at 1 of 3 values" in caption(ax)


@pytest.mark.filterwarnings("ignore:DescStatMV:FutureWarning")
def test_region_lies_where_the_ratio_is_critical(ax):
    from statsmodels.emplike.descriptive import DescStat

    rows = np.random.default_rng(0).exponential(size=(20, 2))
    means = ab.el.mean(pd.DataFrame(rows, columns=[NAME, "b"]))
    drawn = labelled(ab.plot.region(means, (0.5, 0.9), points=5, ax=ax))
    for label, level in ("50%", 0.5), ("90%", 0.9):
        ratios = [DescStat(rows).mv_test_mean(point)[0] for point in drawn[label].get_xydata()]
        assert_allclose(ratios, stats.chi2.ppf(level, 2), rtol=1e-5)


@settings(max_examples=15)
@given(st.text(r"$\^_{a ", min_size=1))
def test_any_name_is_text(name):
    figure = Figure()
    widths = [
        figure.text(0, 0, text, parse_math=parse).get_window_extent().width
        for text, parse in [(literal(name), True), (" " * name.startswith("_") + name, False)]
    ]
    assert widths[0] == widths[1]


def test_refusals_name_the_remedy(fit, study, grid, monkeypatch):
    for draw, message in [
        (lambda: ab.plot.bias(study), "result of study_grid; got Study"),
        (lambda: ab.plot.intervals([fit]), "a dict that labels several"),
        (lambda: ab.plot.zipper(study), "method= one of 'ml', '_mine'"),
        (lambda: ab.plot.distribution(study, "slope"), "Unknown parameter 'slope'"),
        (lambda: ab.plot.coverage(grid, level=0.9), "Unknown level 0.9"),
        (lambda: ab.plot.distribution(study, ax=Figure()), "one matplotlib Axes"),
    ]:
        with pytest.raises(ab.AutobiasError, match=message):
            draw()
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ab.AutobiasError, match='"plot" extra'):
        ab.plot.distribution(study)


def test_survival_curves_are_breslows_steps(ax):
    data = pd.DataFrame({"time": [1.0, 2, 3, 4, 5, 6], "x": [1, 0, 1, 0, 0, 1]})
    data["event"] = data.time < 6
    cox = ab.regress("Surv(time, event) ~ x", data, ab.families.Cox())
    ab.plot.survival(cox, pd.DataFrame({"x": [0, 1]}, ["none", NAME]), ax=ax)
    ratio = np.exp(float(cox.coef[0]))
    hazard = np.cumsum([1 / (ratio ** data.x[first:]).sum() for first in range(5)])
    for x, (line, band) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        assert line.get_drawstyle() == "steps-post"
        assert_allclose(line.get_xdata(), np.arange(7))
        assert_allclose(line.get_ydata(), np.exp(-np.r_[0, hazard, hazard[-1]] * ratio**x))
        limits = cox.survival({"x": x})[["lower", "upper"]]
        assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.union1d(limits, 1))
    assert [line.get_label() for line in ax.lines] == ["none", literal(NAME)]
