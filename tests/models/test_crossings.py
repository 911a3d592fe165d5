"""Every feature with every kind of model. Each gives finite numbers or refuses, as the manual says.

`AUTOBIAS_WRITE_DOCS=1 pytest -m slow tests/models/test_crossings.py` writes the manual's table.
"""

import os
import pickle
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import autobias as ab
from autobias import families
from autobias.estimators import AdjustedScore, Bootstrap, mean_adjustment

PAGE = Path(__file__).parents[2] / "docs/features.md"

_rng = np.random.default_rng(1)
DATA = pd.DataFrame({"g": np.arange(48) // 4, "z": _rng.normal(size=48)})
DATA["y"] = DATA.z / 2 + 1.5 * _rng.normal(size=12)[DATA.g] + _rng.normal(size=48)
DATA["case"] = 1 * (DATA.y == DATA.groupby("g").y.transform("max"))
DATA["time"], DATA["died"] = np.exp(-DATA.y), 1 * (_rng.random(48) < 0.8)


def _whole_series(theta, y, z):
    return jax.scipy.stats.norm.logpdf(y, theta[0] * z, theta[1] ** 0.5).sum()


def _draw_series(key, theta, z):
    return theta[0] * z + theta[1] ** 0.5 * jax.random.normal(key, z.shape)


def _joint():
    settings = {"sample": _draw_series, "expectation": ab.MonteCarlo(512), "names": ["z", "v"]}
    model = ab.Model(_whole_series, joint=True, **settings)
    return ab.fit(model, DATA.y.to_numpy(), DATA.z.to_numpy(), init=np.array([0.0, 2.0]))


def _equations():
    model = ab.EstimatingFunction(lambda b, y, z: z * jnp.tanh(y - b * z), names=["z"])
    return ab.fit(model, DATA.y, DATA.z, init=0.0, method="empirical")


KINDS = {
    "rows": lambda: ab.regress("y ~ z", DATA, families.Gaussian()),
    "equations": _equations,
    "joint": _joint,
    "Cox": lambda: ab.regress("Surv(time, died) ~ z", DATA, families.Cox()),
    "matched sets": lambda: ab.regress("case ~ z", DATA, families.ConditionalLogit(strata="g")),
    "fixed effects": lambda: ab.regress("y ~ z", DATA, families.Gaussian(), absorb="g"),
    "random effects": lambda: ab.regress("y ~ z + (1 | g)", DATA, families.Gaussian()),
}


def _odd_moments(centre, y):
    return jnp.stack([y - centre, jnp.tanh(y - centre)])


def _draw_responses(key, centre):
    return centre + 2 * jax.random.normal(key, (48,))


# Fits that have no likelihood, with the code that `load` needs again.
WITHOUT_LIKELIHOOD = {
    "`el`": (lambda y: ab.el.mean(y), None),
    "`el.quantile`": (lambda y: ab.el.quantile(y), None),
    "`indirect.gmm`": (lambda y: ab.indirect.gmm(_odd_moments, y, init=0.0), _odd_moments),
    "`indirect.fit` by simulation": (
        lambda y: ab.indirect.fit(jnp.mean, y, init=0.0, simulate=_draw_responses),
        {"statistic": jnp.mean, "simulate": _draw_responses},
    ),
}


class Halfway(AdjustedScore):
    def adjustment(self, moments):
        return mean_adjustment(moments) / 2


def by(method):
    return lambda fit: fit.update(method=method).coef


def limits(method, **options):
    return lambda fit: fit.confint(method=method, parameters="z", **options)


def ratio(method, **options):
    return lambda fit: fit.update(method="ml").test("z", method, **options).pvalue


def resampled(kind):
    return lambda fit: ab.bootstrap(fit, replicates=8, key=0, kind=kind).estimates


def quantity(method):
    def call(fit):
        return ab.quantity(fit.update(method=_plain(fit)), _odds, method=method).estimate

    return call


def _odds(theta):
    return jnp.exp(jax.tree.leaves(theta)[0].ravel()[0])


def effect(fit):
    if not hasattr(fit, "family"):
        return None
    ratios = {families.Cox: "hazard_ratio", families.ConditionalLogit: "odds_ratio"}
    return fit.effect(ratios.get(type(fit.family), "difference"), {"z": (0, 1)}).estimate


def study(fit):
    return ab.study(fit, replicates=8, key=0).estimates[fit.method]


FEATURES = {
    **{
        f'`"{name}"`': by(name)
        for name in ("ml", "mean", "median", "jeffreys", "correction", "correction2", "empirical")
    },
    '`"jackknife"`': lambda fit: by(ab.estimators.Jackknife(base=_plain(fit)))(fit),
    '`"bootstrap"`': lambda fit: by(Bootstrap(19, _usual(fit), base=_plain(fit)))(fit),
    "Your own estimator": by(Halfway()),
    "Profile limits": lambda fit: limits("profile")(fit.update(method=_plain(fit))),
    "Score limits": limits("score"),
    "r*": ratio("rstar"),
    "Lawley's factor": ratio("lawley"),
    "Bartlett's, by bootstrap": ratio("bartlett", replicates=19, key=0),
    "HC1": lambda fit: fit.robust("HC1").cov,
    "HC3": lambda fit: fit.robust("HC3").cov,
    "Leverages": lambda fit: fit.leverages if hasattr(fit, "family") else None,
    "Parametric bootstrap": resampled("parametric"),
    "Case bootstrap": resampled("case"),
    "Bootstrap of quantile residuals": resampled("residual"),
    "Corrected quantity": quantity("corrected"),
    "Median-unbiased quantity": quantity("median"),
    "`effect`": effect,
    "Study from the fit": study,
    "Pickle": lambda fit: limits("score")(pickle.loads(pickle.dumps(fit))),
    "`save` and `load`": lambda fit: limits("score")(reloaded(fit, _own_model(fit))),
}


def _own_model(fit):
    return None if hasattr(fit, "family") else fit.model


def reloaded(fit, code):
    with TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.autobias")
        return ab.load(path, code)


def from_a_source(fit):
    source = partial(_draw_responses, centre=0.0)
    found = ab.study(fit, source=source, intervals="profile", replicates=4, key=0)
    return list(found.estimates.values())


def features_without_likelihood(code):
    return {
        "Profile limits": lambda fit: fit.confint(0.9, "profile"),
        "Parametric bootstrap": resampled("parametric"),
        "Case bootstrap": resampled("case"),
        "Study from the fit, with a `source=`": from_a_source,
        "Pickle": lambda fit: pickle.loads(pickle.dumps(fit)).confint(0.9, "profile"),
        "`save` and `load`": lambda fit: reloaded(fit, code).confint(0.9, "profile"),
    }


def _plain(fit):
    return "unadjusted" if isinstance(fit.model, ab.EstimatingFunction) else "ml"


def _usual(fit):
    return "parametric" if fit.model.joint else "case"


def outcome(feature, fit):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ab.AutobiasWarning)
            found = feature(fit)
    except ab.AutobiasError:
        return "no"
    assert found is None or np.isfinite(np.asarray(found, float)).all()
    return "" if found is None else "yes"


def line(cells):
    return "| " + " | ".join(cells) + " |"


def check_table(corner, columns):
    """`columns` has a fit and its features for each heading."""
    cells = [
        {name: outcome(feature, fit) for name, feature in features.items()}
        for fit, features in columns.values()
    ]
    rows = [line([name, *(column[name] for column in cells)]) for name in cells[0]]
    table = "\n".join([line([corner, *columns]), "|---" * (1 + len(columns)) + "|", *rows])
    before, shown, after = PAGE.read_text().partition(f"| {corner} |")
    old, _, rest = (shown + after).partition("\n\n")
    if "AUTOBIAS_WRITE_DOCS" in os.environ:
        PAGE.write_text(f"{before}{table}\n\n{rest}")
    else:
        assert table == old


@pytest.mark.slow
def test_the_manual_s_table_is_what_happens():
    check_table("feature", {kind: (make(), FEATURES) for kind, make in KINDS.items()})


@pytest.mark.slow
def test_so_is_its_table_for_fits_without_a_likelihood():
    columns = {
        name: (make(DATA.y.to_numpy()), features_without_likelihood(code))
        for name, (make, code) in WITHOUT_LIKELIHOOD.items()
    }
    check_table("without a likelihood", columns)
