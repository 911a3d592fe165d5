"""The cost of r* and of Lawley's test, beside the package's own first-order methods."""

import numpy as np
import pandas as pd

import autobias as ab
from benchmarks.timing import compilations, timed

REPLICATES, LOOPED = 2048, 10


def lawley_against_a_profile() -> None:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 29))).add_prefix("x")
    eta = data.sum(axis=1) / 10
    responses = {
        ab.families.Binomial: rng.random(200) < 1 / (1 + np.exp(-eta)),
        ab.families.Gamma: rng.gamma(3, np.exp(eta) / 3),
    }
    for family, y in responses.items():
        fit = ab.regress("y ~ .", data.assign(y=y), family, method="ml")
        test = timed(lambda fit=fit: fit.update().test("x0", "lawley"), 5).seconds
        profile = timed(lambda fit=fit: fit.update().confint(0.95, "profile", parameters="x0"), 5)
        print(
            f"{family.__name__}, 200 × 30, with the fit: Lawley's test {1e3 * test:.0f} ms, one "
            f"profile interval {1e3 * profile.seconds:.0f} ms, ratio {test / profile.seconds:.2f}"
        )


def rstar_study() -> None:
    formula, data = "yield ~ C(batch) + temp", ab.datasets.gasoline()
    fit = ab.regress(formula, data, ab.families.Beta, method="ml")
    null, samples = {"precision": fit.coef[-1]}, ab.simulate(fit, replicates=LOOPED, key=0)

    def single(y: np.ndarray) -> ab.Fit:
        return ab.fit(fit.model, y, fit.x, init=fit.params, method="ml")

    kinds = {
        "all 12 intervals": (
            {"intervals": ["rstar"]},
            lambda study: study.limits["ml"]["rstar"][:LOOPED, :, 0],
            lambda y: single(y).confint(method="rstar"),
        ),
        "one test": (
            {"tests": {"precision": (null, "rstar")}},
            lambda study: study.pvalues["ml"]["precision"][:LOOPED],
            lambda y: single(y).test(null, "rstar").pvalue,
        ),
    }
    for label, (options, read, alone) in kinds.items():
        with compilations() as seconds:
            study = timed(lambda o=options: ab.study(fit, replicates=REPLICATES, key=0, **o), 2)
        loop = timed(lambda alone=alone: [alone(y) for y in samples], 2)
        np.testing.assert_allclose(read(study.result), loop.result, rtol=1e-4, atol=1e-6)
        each, looped = study.seconds / REPLICATES, loop.seconds / LOOPED
        print(
            f"Gasoline, r*, {label}: study {1e3 * each:.2f} ms a replicate, single fits "
            f"{1e3 * looped:.0f} ms, {looped / each:.0f}×; compilation {sum(seconds):.0f} s"
        )


if __name__ == "__main__":
    lawley_against_a_profile()
    rstar_study()
