"""The distributions against which a ratio statistic is judged, and the test that results."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from autobias.batch.counts import check_losses, check_whole, draw_counts
from autobias.batch.replicates import over_replicates
from autobias.core.arrays import is_traced, namespace
from autobias.core.errors import AutobiasError, check_count, check_level
from autobias.core.shapes import Array, ByRow, Key, Scalar, Theta, Tree
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.corrections import HullCorrection
from autobias.el.dual import LogRatio
from autobias.inference.intervals import check_choice
from autobias.inference.surfaces import Surface
from autobias.inference.targets import Target
from autobias.likelihood.equations import RowEquations
from autobias.numerics.whitening import centred, whiten
from autobias.results.estimates import as_status, concrete
from autobias.results.hypothesis import HypothesisTest, chi_square_pvalue
from autobias.tracing.compiling import compiled

LABELS = {
    "chi2": "χ²",
    "f": "F",
    "bartlett": "χ² with a Bartlett factor from moments",
    "bootstrap_bartlett": "χ² with a Bartlett factor from the bootstrap",
    "bootstrap": "the bootstrap",
}
Draws: TypeAlias = Float[Array, " samples"]
# Keeps a rank that is a whole number from being rounded up to the next.
_ROUNDING = 1e-9


class Reference(NamedTuple):
    """`factor` · χ², or else a scaled F on `n` observations, or bootstrap `draws`."""

    method: str
    df: int
    factor: Scalar = 1.0
    n: Scalar | None = None
    draws: Draws | None = None
    notes: tuple[str, ...] = ()

    def pvalue(self, statistic: Scalar) -> Scalar:
        df, n, traced = self.df, self.n, is_traced((statistic, self.factor, self.n, self.draws))
        if self.draws is not None:
            share = (1 + (self.draws >= statistic).sum()) / (1 + (self.draws >= 0).sum())
            xp = jnp if traced else np
            return xp.where(xp.isnan(statistic), np.nan, share)[()]
        if n is not None:
            betainc = jax.scipy.special.betainc if traced else special.betainc
            return betainc((n - df) / 2, df / 2, (n - 1) / (n - 1 + statistic))
        return chi_square_pvalue(statistic / self.factor, df)

    def threshold(self, level: float) -> Scalar:
        df, n, level = self.df, self.n, check_level(level)
        if self.draws is not None:
            if level * (len(self.draws) + 1) > len(self.draws) + _ROUNDING:
                raise AutobiasError(
                    f"{len(self.draws)} replicates are too few for the level {level}. Use at "
                    f"least {round(10 / (1 - level)) - 1:,}."
                )
            xp = namespace(self.draws)
            rank = xp.ceil(level * (1 + (self.draws >= 0).sum()) - _ROUNDING).astype(int)
            return xp.sort(self.draws)[rank - 1]
        if is_traced(n):
            raise AutobiasError(
                "An F interval needs to know the sum of the weights, which is traced here. Use "
                "another method, or compute the interval outside jit and vmap."
            )
        if n is not None:
            return df * (n - 1) / (n - df) * special.fdtri(df, n - df, level)
        return self.factor * special.chdtri(df, 1 - level)

    def judge(self, found: LogRatio, title: str) -> HypothesisTest:
        """Refer a statistic to this distribution."""
        (statistic, weights, status), factor = concrete(found), concrete(self.factor)
        status, notes = as_status(status), [f"Calibrated by {LABELS[self.method]}.", *self.notes]
        if "bartlett" in self.method and not is_traced(factor):
            notes.append(f"The statistic is divided by {factor:.4f} for the p-value.")
        if not is_traced(status) and status == Status.OUTSIDE:
            notes.append(
                "No reweighting of the data satisfies the hypothesis: it lies outside the convex "
                "hull or the parameter space. A correction= gives a finite statistic beyond the "
                "hull."
            )
        elif not is_traced(status) and status != Status.CONVERGED:
            raise AutobiasError(
                f"The ratio under the hypothesis could not be found ({status}). Check that the "
                "equations are defined there, state any bounds in constraints=, and try another "
                "init in case the estimate is only a local maximum."
            )
        pvalue = self.pvalue(statistic)
        return HypothesisTest(
            statistic, self.df, pvalue, title, tuple(notes), weights, factor, status
        )


@compiled
def bartlett_factor(equations: RowEquations, theta: Theta) -> Scalar:
    """1 + a/n, with a from the third and fourth moments (DiCiccio, Hall and Romano, 1991)."""
    shares = equations.counts / equations.n
    z = whiten(centred(equations(theta), shares)[0], shares).rows
    third = jax.lax.map(lambda column: ((shares * column)[:, None] * z).T @ z, z.T)
    fourth = shares @ jnp.sum(z**2, axis=1) ** 2
    return 1 + (fourth / 2 - jnp.sum(third**2) / 3) / (equations.size * equations.n)


def redraw_point(shared: tuple[profile.Ratio, Theta], key: Key) -> Scalar:
    """One resampled statistic at θ. Centring makes the hypothesis true of the sample."""
    ratio, theta = shared
    values = centred(ratio.equations(theta), ratio.equations.counts)[0]
    return profile.at_values(ratio.correction, values, draw_counts(ratio.equations, key)).value


def redraw_profile(shared: tuple[Surface, ByRow, Target | None], key: Key) -> Scalar:
    """One resampled statistic for a target at its estimate, or with None for over-identification.

    Rows are drawn with their fitted probabilities, under which all the equations hold.
    """
    surface, probabilities, target = shared
    equations, correction = surface.objective.equations, surface.objective.correction
    tilted = probabilities if equations.size > len(surface.theta) else None
    ratio = profile.Ratio(equations.with_counts(draw_counts(equations, key, tilted)), correction)
    top = profile.estimate(ratio, surface.theta, surface.box)
    if target is None:
        return top.value
    null = Target(target.matrix, target.shift + target(surface.theta), target.function)
    found = profile.profiled(profile.surface_of(ratio, top, surface.box), null)
    return jnp.where(top.status == Status.CONVERGED, found.value, jnp.nan)


def _from_draws(method: str, df: int, draws: Draws) -> Reference:
    xp, notes = namespace(draws), []
    kept = xp.isfinite(draws) if method == "bootstrap_bartlett" else ~xp.isnan(draws)
    if xp is np:
        notes = [f"{len(draws):,} bootstrap samples."]
        if outside := np.isinf(draws).sum():
            treated = "count as infinite" if method == "bootstrap" else "are left out of the factor"
            notes.append(f"{outside:,} put the estimate outside their hull, and {treated}.")
        if failed := np.isnan(draws).sum():
            notes.append(f"{failed:,} could not be fitted, and are left out.")
    usable = check_losses(kept, xp.isnan(draws), notes, "use another method")
    if method == "bootstrap":
        return Reference(method, df, draws=draws * usable, notes=tuple(notes))
    factor = usable * xp.where(kept, draws, 0).sum() / (df * kept.sum())
    return Reference(method, df, factor, notes=tuple(notes))


class Calibration(NamedTuple):
    """A user's choice of reference distribution."""

    method: str
    replicates: int
    key: Any

    def reference(
        self, ratio: profile.Ratio, theta: Theta, df: int, redraw: Any, shared: Tree
    ) -> Reference:
        """For a statistic on `df` degrees of freedom, which `redraw(shared, key)` resamples."""
        equations = ratio.equations
        if self.method in ("chi2", "f"):
            return Reference(self.method, df, n=equations.n if self.method == "f" else None)
        if self.method == "bartlett":
            if df != equations.size or ratio.correction != HullCorrection():
                raise AutobiasError(
                    "The Bartlett factor from moments holds for plain empirical likelihood with "
                    'no parameter profiled out. Use method="bootstrap_bartlett" here.'
                )
            return Reference(self.method, df, bartlett_factor(equations, theta))
        check_whole(equations.weights)
        numbers = equations.length * equations.size * len(theta)
        draws = over_replicates(redraw, shared, self.key, self.replicates, numbers)
        return _from_draws(self.method, df, draws)


def read_calibration(method: Any, replicates: Any, key: Any) -> Calibration:
    """Check the arguments that choose a calibration."""
    method = check_choice("method", "f" if method == "F" else method, tuple(LABELS))
    return Calibration(method, check_count("replicates", replicates, 2), key)
