"""Estimates of quantities and their intervals, against closed forms and papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import autobias as ab
from models import poisson_effects, zero_inflated_poisson

N = 20
NORMAL = ab.Model(lambda mu, y: jax.scipy.stats.norm.logpdf(y, mu), ab.support.real)
POISSON = ab.Model(
    lambda eta, y: jax.scipy.stats.poisson.logpmf(y, jnp.exp(eta)), ab.support.counts
)
# Twenty counts that sum to 30.
COUNTS = np.arange(N) % 4


def normal_fit(mean):
    return ab.fit(NORMAL, mean + np.linspace(-1, 1, N), init=0.0, method="ml")


def poisson_fit(method="ml"):
    return ab.fit(POISSON, COUNTS, init=0.0, method=method)


@pytest.mark.quick
def test_the_square_of_a_normal_mean():
    fit = normal_fit(1.5)
    plugin, corrected, average = (
        ab.quantity(fit, jnp.square, method)
        for method in ("plugin", "corrected", "simulation_average")
    )
    assert (plugin.estimate, plugin.se) == pytest.approx((2.25, 3 / N**0.5))
    assert corrected.estimate == pytest.approx(2.25 - 1 / N)
    assert average.estimate == pytest.approx(2.25 + 1 / N, abs=3 * (2 / 5000) ** 0.5 / N)
    assert "doubles" in average.summary() and "doubles" not in plugin.summary()
    split = ab.bias_split(NORMAL, 0.0, n=N, tau=jnp.square).iloc[0]
    np.testing.assert_allclose(split, [0, 0, 1 / N, 1 / N, 1 / N, 2 / N], atol=1e-9)


@pytest.mark.slow
def test_the_squares_biases_by_simulation():
    methods = ("plugin", "simulation_average", "corrected")
    study = ab.study(
        NORMAL,
        0.0,
        n=N,
        methods=["ml"],
        quantities={method: (jnp.square, method) for method in methods},
        intervals=("wald", "simulation"),
        resamples=200,
        replicates=3000,
        key=0,
    )
    table = study.to_frame().query("measure == 'bias'").set_index("parameter").loc[list(methods)]
    assert (abs(table.value - [1 / N, 2 / N, 0]) < 3 * table.mcse).all()
    assert (table.mcse < 0.03 / N).all()
    split = study.bias_split().query("quantity == 'simulation_average'").set_index("source").value
    np.testing.assert_allclose(split, [0, 1 / N, 1 / N, 2 / N], atol=0.07 / N)
    # Simulated squares are all positive, so their interval never holds the true 0.
    cover = study.to_frame().query("measure == 'coverage' and interval == 'simulation'").value
    assert cover.iloc[0] == pytest.approx(0.95, abs=0.015) and (cover.iloc[1:] == 0).all()


@pytest.mark.slow
def test_rainey_and_kerns_poisson_example():
    study = poisson_effects.compare(2000, draws=200)
    bias = study.to_frame().query("measure == 'bias'").set_index("parameter").value
    # At x = 3, where the paper's figure shows its large biases.
    plugin, average, corrected = (bias[f"{name}[2]"] for name in ("plugin", "average", "corrected"))
    assert plugin > 0.15 * np.e and 1.8 < average / plugin < 2.4
    assert abs(corrected) < plugin / 4
    # At every x, simulation adds about as much as the transformation does.
    split = study.bias_split().pivot(index="quantity", columns="source", values="value")
    np.testing.assert_allclose((split.simulation / split.transformation).dropna(), 1, atol=0.25)
    cover = study.to_frame().query("measure == 'coverage' and parameter == 'plugin[0]'")
    cover = cover.set_index("interval").value
    assert cover["wald"] < 0.9 and cover["scaled wald"] == pytest.approx(0.95, abs=0.015)


def test_correcting_a_function_equals_correcting_the_model_written_in_it():
    y, start = zero_inflated_poisson.bank_failures(), zero_inflated_poisson.INIT
    fit = ab.fit(zero_inflated_poisson.IN_GAMMA, y, init=start, method="ml")
    found = ab.quantity(fit, lambda t: {"lambda": t[0], "omega": jax.nn.sigmoid(t[1])}, "corrected")
    assert found.names == ["lambda", "omega"]
    assert found.estimate == pytest.approx({"lambda": 1.719900, "omega": 0.722028}, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "added"), [("ml", 0), ("mean", 1 / 2), ("median", 1 / 6), ("jeffreys", 1 / 2)]
)
def test_the_correction_removes_what_each_method_leaves(method, added):
    # Each method's rate is (Σy + added)/n, and the unbiased one is Σy/n.
    fit = poisson_fit(method)
    assert ab.quantity(fit, jnp.exp).estimate == pytest.approx((30 + added) / N)
    corrected = ab.quantity(fit, jnp.exp, "corrected")
    assert corrected.estimate == pytest.approx(30 / N)
    assert corrected.bias_split().plugin_bias.item() == pytest.approx(added / N, abs=1e-9)


def test_the_correction_of_an_m_estimate_needs_no_expectation():
    # The plug-in rate is the sample mean, whose empirical bias is exactly 0.
    assert ab.quantity(poisson_fit("unadjusted"), jnp.exp, "corrected").estimate == pytest.approx(
        1.5
    )


@given(st.floats(-3, 3).filter(lambda power: abs(power) > 0.1))
def test_the_median_estimate_follows_any_monotone_function(power):
    powers = np.array([power])
    found = ab.quantity(poisson_fit(), lambda eta: jnp.exp(powers * eta), "median")
    assert found.estimate[0] == pytest.approx(((30 + 1 / 6) / N) ** power)


def test_the_median_estimate_allows_for_curvature():
    # A noncentral chi on p degrees of freedom has median ρ + (p − 1)/(2nρ), to first order.
    model = ab.Model(lambda mu, y, x: jax.scipy.stats.norm.logpdf(y, x @ mu), ab.support.real)
    x = np.tile(np.eye(3), (N, 1))
    fit = ab.fit(model, x @ [2.0, 1, 2], x, init=np.zeros(3), method="ml")
    length = ab.quantity(fit, lambda mu: jnp.sqrt(mu @ mu), "median").estimate
    assert length + 1 / (N * length) == pytest.approx(3)
    assert stats.ncx2(3, N * length**2).cdf(9 * N) == pytest.approx(0.5, abs=1e-3)


def test_intervals_for_a_rate():
    rate, z = ab.quantity(poisson_fit(), jnp.exp), stats.norm.ppf([0.025, 0.975])
    np.testing.assert_allclose(rate.confint(), [1.5 + z * 30**0.5 / N])
    on_log = 1.5 * np.exp(z / 30**0.5)
    np.testing.assert_allclose(rate.confint(scale="log"), [on_log])
    falling = rate.confint(scale=(jnp.reciprocal, jnp.reciprocal))
    np.testing.assert_allclose(falling, [1.5 / (1 - z / 30**0.5)])
    np.testing.assert_allclose(rate.confint(method="simulation"), [on_log], rtol=0.02)
    assert rate.confint(0.975, alternative="less", scale="log")[0] == pytest.approx(
        [-np.inf, on_log[1]]
    )

    def excess(value):
        return 2 * (30 * np.log(1.5 / value) - 30 + N * value) - z[1] ** 2

    roots = [optimize.brentq(excess, *ends) for ends in ((0.5, 1.5), (1.5, 3))]
    np.testing.assert_allclose(rate.confint(method="profile"), [roots], rtol=1e-5)
    exact = stats.poisson(30).ppf([0.025, 0.975]) / N
    np.testing.assert_allclose(rate.confint(method="percentile"), [exact], atol=1.01 / N)


@pytest.mark.parametrize(
    ("tau", "message"),
    [
        (lambda mu: jnp.log(-mu), "not finite at the estimate"),
        (lambda mu: jnp.abs(mu - 1.5), "kink"),
        (lambda mu: mu + (mu > 1.5), "jump"),
        (lambda mu: mu > 1.4, "flat at the estimate"),
        (lambda mu: mu * jax.lax.stop_gradient(mu), "not differentiable"),
        (lambda mu: np.exp(mu), "Use jax.numpy"),
        (lambda mu: None, "return statement"),
        (1.5, "is a JAX function"),
        ("mu", "Unknown parameter"),
    ],
)
def test_irregular_functions_are_refused(tau, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.quantity(normal_fit(1.5), tau)


def test_a_simulation_average_needs_no_derivative():
    found = ab.quantity(normal_fit(1.5), lambda mu: mu > 1.4, "simulation_average")
    assert found.estimate == pytest.approx(stats.norm.cdf(0.1 * N**0.5), abs=0.01)


def test_leaving_the_range_and_losing_draws_are_warned_of():
    with pytest.warns(ab.AutobiasWarning, match="outside the range"):
        found = ab.quantity(normal_fit(0.1), jnp.square, "corrected")
    assert found.estimate == pytest.approx(0.01 - 1 / N) and "outside" in found.summary()
    with pytest.warns(ab.AutobiasWarning, match="not finite at up to .* of 10,000"):
        ab.quantity(normal_fit(0.1), jnp.log, "simulation_average")
    with pytest.raises(ab.AutobiasError, match="not inside the domain"):
        ab.quantity(normal_fit(1.5), jnp.square).confint(scale="logit")


def test_a_wald_interval_at_a_turning_point_is_withheld():
    with pytest.warns(ab.AutobiasWarning, match="tiny beside its curvature"):
        found = ab.quantity(normal_fit(0.0), lambda mean: jnp.array([mean**2, mean]))
    np.testing.assert_allclose(found.se, [np.nan, N**-0.5])
    assert np.isnan(found.confint()[0]).all() and np.isnan(found.cov[0]).all()


def test_a_study_takes_quantities_of_a_users_estimates():
    options = {"n": N, "methods": {"mean": lambda y: y.mean()}, "replicates": 50, "key": 0}
    study = ab.study(NORMAL, 0.0, quantities={"square": jnp.square}, **options)
    mean, square = study.estimates["mean"].T
    np.testing.assert_allclose(square, mean**2)
    with pytest.raises(ab.AutobiasError, match="needs a fitted model"):
        ab.study(NORMAL, 0.0, quantities={"square": (jnp.square, "corrected")}, **options)
    with pytest.warns(ab.AutobiasWarning, match="estimate of 'root' could not be computed"):
        ab.study(NORMAL, 0.0, quantities={"root": jnp.sqrt}, **options)


@pytest.mark.parametrize("scale", [(jnp.sqrt, jnp.square), (jnp.reciprocal, jnp.reciprocal)])
def test_a_limit_past_the_end_of_its_scale_is_not_folded_back(scale):
    mean = ab.quantity(normal_fit(0.1), lambda mu: mu)
    with pytest.raises(ab.AutobiasError, match="not inside the domain"):
        mean.confint(scale=scale)
