"""The distributions against which a ratio statistic is judged, and the test that results."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from autobias.batch.replicates import check_losses, check_whole, draw_counts, over_replicates
from autobias.core.arrays import is_traced, namespace
from autobias.core.errors import AutobiasError, check_count, check_level
from autobias.core.shapes import Array, ByRow, Key, Scalar, Theta, Tree
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.corrections import HullCorrection
from autobias.el.dual import LogRatio
from autobias.inference.intervals import check_choice, sided_threshold
from autobias.inference.surfaces import Surface
from autobias.inference.targets import Target, delta_method
from autobias.inference.tests import chi_square_pvalue, side_notes, sided_pvalue
from autobias.likelihood.equations import RowEquations
from autobias.numerics.linalg import RowVectors, centred, whiten
from autobias.results.estimates import as_status, concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.simulation.refitting import Refit, Refitting
from autobias.tracing.compiling import compiled

LABELS = {
    "chi2": "χ²",
    "f": "F",
    "bartlett": "χ² with a Bartlett factor from moments",
    "bootstrap_bartlett": "χ² with a Bartlett factor from the bootstrap",
    "bootstrap": "the bootstrap",
}
_SPELLINGS = {"F": "f", "profile": "chi2", "lr": "chi2"}
Draws: TypeAlias = Float[Array, " samples"]
# Keeps a rank that is a whole number from being rounded up to the next.
_ROUNDING = 1e-9


class Reference(NamedTuple):
    """`factor` · χ², or else a scaled F on `n` observations, or bootstrap `draws`.

    A `side` is as from `read_side`. The draws carry the sign of their estimate's error, so that
    each tail of the signed root has its own quantiles; the other distributions are symmetric.
    """

    method: str
    df: int
    factor: Scalar = 1.0
    n: Scalar | None = None
    draws: Draws | None = None
    notes: tuple[str, ...] = ()

    def turned(self, sign: Scalar) -> "Reference":
        """With the draws' signs multiplied by `sign`."""
        return self if self.draws is None else self._replace(draws=sign * self.draws)

    def pvalue(self, statistic: Scalar, side: int = 0, gap: Scalar = 0.0) -> Scalar:
        """`gap` is the estimate less its null value, of which only the sign matters."""
        if self.draws is None:
            both = self._tail(statistic)
            return sided_pvalue(both, side * gap) if side else both
        xp = jnp if is_traced((statistic, gap, self.draws)) else np
        draws = side * self.draws if side else abs(self.draws)
        signed = xp.where(side * gap < 0, -statistic, statistic)
        share = (1 + (draws >= signed).sum()) / (1 + (~xp.isnan(draws)).sum())
        return xp.where(xp.isnan(statistic + gap), np.nan, share)[()]

    def _tail(self, statistic: Scalar) -> Scalar:
        df = self.df
        n = self.n
        traced = is_traced((statistic, self.factor, self.n))
        if n is not None:
            betainc = jax.scipy.special.betainc if traced else special.betainc
            return betainc((n - df) / 2, df / 2, (n - 1) / (n - 1 + statistic))
        return chi_square_pvalue(statistic / self.factor, df)

    def threshold(self, level: float, side: int = 0) -> Scalar:
        """The statistic at a limit; negative where a one-sided limit lies across the estimate."""
        if self.draws is None:
            return sided_threshold(self._quantile, level, side)
        level = check_level(level)
        count = len(self.draws)
        xp = namespace(self.draws)
        extreme = max(level, 1 - level) if side else level
        if extreme * (count + 1) > count + _ROUNDING:
            raise AutobiasError(
                f"{count} replicates are too few for the level {level}. Use at "
                f"least {round(10 / (1 - extreme)) - 1:,}."
            )
        draws = side * self.draws if side else abs(self.draws)
        rank = xp.ceil(level * (1 + (~xp.isnan(draws)).sum()) - _ROUNDING).astype(int)
        return xp.sort(draws)[rank - 1]

    def _quantile(self, level: float) -> Scalar:
        df = self.df
        n = self.n
        if is_traced(n):
            raise AutobiasError(
                "An F interval needs to know the sum of the weights, which is traced here. Use "
                "another method, or compute the interval outside jit and vmap."
            )
        if n is not None:
            return df * (n - 1) / (n - df) * special.fdtri(df, n - df, level)
        return self.factor * special.chdtri(df, 1 - level)

    def judge(
        self, found: LogRatio, title: str, side: int = 0, gap: Scalar = 0.0
    ) -> HypothesisTest:
        """Refer a statistic to this distribution."""
        statistic, weights, status = concrete(found)
        factor = concrete(self.factor)
        status = as_status(status)
        notes = [f"Calibrated by {LABELS[self.method]}.", *self.notes]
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
        pvalue = self.pvalue(statistic, side, gap)
        notes = [*notes, *side_notes(side)]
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
    """One resampled statistic at θ, with the sign of the first equation's mean."""
    ratio, theta = shared
    return ratio.resampled(theta, draw_counts(ratio.equations, key))


def redraw_profile(shared: tuple[Surface, ByRow, Target | None], key: Key) -> Scalar:
    """One resampled statistic for a target at its estimate, or with None for over-identification.

    Rows are drawn with their fitted probabilities, under which all the equations hold. The
    statistic has the sign of the error in the target's first component.
    """
    surface, probabilities, target = shared
    equations = surface.objective.equations
    tilted = probabilities if equations.size > len(surface.theta) else None
    ratio = surface.objective.with_counts(draw_counts(equations, key, tilted))
    top = profile.estimate(ratio, surface.theta, surface.box)
    if target is None:
        return top.value
    null = Target(target.matrix, target.shift + target(surface.theta), target.function)
    found = profile.profiled(profile.surface_of(ratio, top, surface.box), null)
    signed = jnp.copysign(found.value, null(top.theta)[0])
    return jnp.where(top.status == Status.CONVERGED, signed, jnp.nan)


class _Population(NamedTuple):
    """What a bootstrap draws from: the units of a fit, evenly or with `tilted` probabilities."""

    surface: Surface
    view: Target
    influence: RowVectors
    tilted: ByRow | None


@compiled
def _population(surface: Surface, view: Target) -> _Population:
    ratio = surface.objective
    theta = surface.theta
    tilted = None
    equations = ratio.equations
    if equations.size > len(theta):
        # The estimate must be the truth of what is resampled (Brown and Newey, 2002). A
        # correction's probabilities would need its pseudo-observations for that.
        plain = profile.at_values(HullCorrection(), equations(theta), equations.counts)
        tilted = plain.probabilities
    influence = ratio.influence(theta) @ view.linearised(theta)[1].T
    return _Population(surface, view, influence, tilted)


def _refit(population: _Population, key: Key, start: Theta, _: Scalar) -> Refit:
    surface, view, influence, tilted = population
    counts = draw_counts(surface.objective.equations, key, tilted)
    sample = surface.objective.with_counts(counts)
    found = sample.refitted(start, surface.cov, surface.box)
    # A sample with no spread lies infinitely many of its own standard errors from the estimate.
    cov = found.cov + jnp.finfo(found.cov.dtype).eps ** 2 * surface.cov
    return Refit(*delta_method(view, found.theta, cov), counts @ influence, found.status, found)


def refitting(surface: Surface, view: Target) -> Refitting:
    """The bootstrap of a fit. Its samples are those that calibrate the fit's own tests."""
    ratio = surface.objective
    equations = ratio.equations
    dependence = ratio.dependence
    if dependence.is_independent:
        check_whole(equations.weights)
    population = concrete(_population(surface, view))
    facts = [] if dependence.is_independent else [dependence.facts]
    if population.tilted is not None:
        if np.isnan(population.tilted).any():
            raise AutobiasError(
                "No reweighting of the data satisfies all the equations at this estimate, so "
                "there is no population to resample in which they hold. Drop the equations that "
                "conflict, or bootstrap indirect.gmm, which recentres them."
            )
        facts.append("Units are drawn with the probabilities under which every equation holds.")
    rows = equations.unpooled
    numbers = rows.length * equations.size * len(surface.theta)
    data = rows.data, rows.weights, dependence
    spare = equations.size - len(surface.theta)
    return Refitting(_refit, population, numbers, data, tuple(facts), None, surface, spare)


def _from_draws(method: str, df: int, draws: Draws) -> Reference:
    xp = namespace(draws)
    notes = []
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
    factor = usable * xp.where(kept, abs(draws), 0).sum() / (df * kept.sum())
    return Reference(method, df, factor, notes=tuple(notes))


class Calibration(NamedTuple):
    """A user's choice of reference distribution."""

    method: str
    replicates: int
    key: Any

    def asymptotic(self, df: int, n: Scalar) -> Reference | None:
        """The distribution, if it needs nothing of the data but their number."""
        if self.method not in ("chi2", "f"):
            return None
        return Reference(self.method, df, n=n if self.method == "f" else None)

    def reference(
        self, ratio: profile.Ratio, theta: Theta, df: int, redraw: Any, shared: Tree
    ) -> Reference:
        """For a statistic on `df` degrees of freedom, which `redraw(shared, key)` resamples."""
        equations = ratio.equations
        if (known := self.asymptotic(df, equations.n)) is not None:
            return known
        if self.method == "bartlett":
            if df != equations.size or not ratio.has_bartlett_factor:
                raise AutobiasError(
                    "The Bartlett factor from moments holds for plain empirical likelihood, with "
                    "no parameter profiled out, no lags and no censoring. Use "
                    'method="bootstrap_bartlett" here.'
                )
            return Reference(self.method, df, bartlett_factor(equations, theta))
        if ratio.dependence.is_independent:
            check_whole(equations.weights)
        numbers = equations.unpooled.length * equations.size * len(theta)
        draws = over_replicates(redraw, shared, self.key, self.replicates, numbers)
        return _from_draws(self.method, df, draws)


def read_method(
    method: Any, known: tuple[str, ...] = (*LABELS, "wald"), kind: str = "method"
) -> str:
    """One of the `known` methods, by any of its names."""
    return check_choice(
        kind, _SPELLINGS.get(method, method) if isinstance(method, str) else method, known
    )


def read_calibration(method: Any, replicates: Any, key: Any) -> Calibration:
    """Check the arguments that choose a calibration."""
    method = read_method(method, tuple(LABELS))
    return Calibration(method, check_count("replicates", replicates, 2), key)
