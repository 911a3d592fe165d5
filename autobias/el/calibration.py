"""The distributions against which a ratio statistic is judged."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, check_count, check_level, warn
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.corrections import Correction
from autobias.equations.estimates import chi_square_pvalue
from autobias.equations.paths import Surface
from autobias.equations.reading import Equations
from autobias.equations.resampling import check_whole, draw_counts, over_keys, too_many_lost
from autobias.equations.whitening import centred, whiten
from autobias.inference.intervals import check_choice
from autobias.inference.targets import Target
from autobias.tracing.compiling import compiled

LABELS = {
    "chi2": "χ²",
    "f": "F",
    "bartlett": "χ² with a Bartlett factor from moments",
    "bootstrap_bartlett": "χ² with a Bartlett factor from the bootstrap",
    "bootstrap": "the bootstrap",
}


class Reference(NamedTuple):
    """`factor` · χ², or else a scaled F on `n` observations, or bootstrap `draws`."""

    df: int
    factor: Any = 1.0
    n: Any = None
    draws: Any = None
    notes: tuple[str, ...] = ()

    def pvalue(self, statistic: Any) -> Any:
        df, n, traced = self.df, self.n, is_traced((statistic, self[1:4]))
        numpy = jnp if traced else np
        if self.draws is not None:
            share = (1 + (self.draws >= statistic).sum()) / (1 + (self.draws >= 0).sum())
            return numpy.where(numpy.isnan(statistic), np.nan, share)[()]
        if n is not None:
            betainc = jax.scipy.special.betainc if traced else special.betainc
            return betainc((n - df) / 2, df / 2, (n - 1) / (n - 1 + statistic))
        return chi_square_pvalue(statistic / self.factor, df)

    def threshold(self, level: float) -> Any:
        df, n, level = self.df, self.n, check_level(level)
        if self.draws is not None:
            if level * (len(self.draws) + 1) > len(self.draws) + 1e-9:
                raise AutobiasError(
                    f"{len(self.draws)} replicates are too few for the level {level}. Use at "
                    f"least {round(10 / (1 - level)) - 1:,}."
                )
            numpy = jnp if is_traced(self.draws) else np
            rank = numpy.ceil(level * (1 + (self.draws >= 0).sum()) - 1e-9).astype(int)
            return numpy.sort(self.draws)[rank - 1]
        if is_traced(n):
            raise AutobiasError(
                "An F interval needs to know the sum of the weights, which is traced here. Use "
                "another method, or compute the interval outside jit and vmap."
            )
        if n is not None:
            return df * (n - 1) / (n - df) * special.fdtri(df, n - df, level)
        return self.factor * special.chdtri(df, 1 - level)


@compiled
def bartlett_factor(equations: Equations, theta: Array) -> Array:
    """1 + a/n, with a from the third and fourth moments (DiCiccio, Hall and Romano, 1991)."""
    shares = equations.counts / equations.n
    z = whiten(centred(equations(theta), shares)[0], shares).rows
    third = jax.lax.map(lambda column: ((shares * column)[:, None] * z).T @ z, z.T)
    fourth = shares @ jnp.sum(z**2, axis=1) ** 2
    return 1 + (fourth / 2 - jnp.sum(third**2) / 3) / (equations.size * equations.n)


def _counts(equations: Equations, raw: Array, probabilities: Any = None) -> Array:
    key = jax.random.wrap_key_data(raw)
    return draw_counts(key, equations.length, equations.weights, probabilities)


def redraw_point(shared: tuple[profile.Ratio, Array], raw: Array) -> Array:
    """One resampled statistic at θ. Centring makes the hypothesis true of the sample."""
    ratio, theta = shared
    values = centred(ratio.equations(theta), ratio.equations.counts)[0]
    return profile.at_values(ratio.correction, values, _counts(ratio.equations, raw)).value


def redraw_profile(shared: tuple[Surface, Array, Target | None], raw: Array) -> Array:
    """One resampled statistic for a target at its estimate, or with None for over-identification.

    Rows are drawn with their fitted probabilities, under which all the equations hold.
    """
    surface, probabilities, target = shared
    equations, correction = surface.objective.equations, surface.objective.correction
    tilted = probabilities if equations.size > len(surface.theta) else None
    ratio = profile.Ratio(equations.with_counts(_counts(equations, raw, tilted)), correction)
    top = profile.estimate(ratio, surface.theta, surface.box)
    if target is None:
        return top.value
    null = Target(target.matrix, target.shift + target(surface.theta), target.function)
    found = profile.profiled(profile.surface_of(ratio, top, surface.box), null)
    return jnp.where(top.status == Status.CONVERGED, found.value, jnp.nan)


def _from_draws(method: str, df: int, draws: Any) -> Reference:
    numpy, notes = jnp if is_traced(draws) else np, []
    kept = numpy.isfinite(draws) if method == "bootstrap_bartlett" else ~numpy.isnan(draws)
    if numpy is np:
        notes = [f"{len(draws):,} bootstrap samples."]
        if outside := np.isinf(draws).sum():
            treated = "count as infinite" if method == "bootstrap" else "are left out of the factor"
            notes.append(f"{outside:,} put the estimate outside their hull, and {treated}.")
        if failed := np.isnan(draws).sum():
            notes.append(f"{failed:,} could not be fitted, and are left out.")
        if kept.sum() < len(draws) / 2:
            raise AutobiasError(f"{' '.join(notes)} Too few remain: use another method.")
        if not kept.all():
            warn(" ".join(notes))
    usable = numpy.where(
        (kept.sum() < len(draws) / 2) | too_many_lost(numpy.isnan(draws)), np.nan, 1
    )
    if method == "bootstrap":
        return Reference(df, draws=draws * usable, notes=tuple(notes))
    factor = usable * numpy.where(kept, draws, 0).sum() / (df * kept.sum())
    return Reference(df, factor, notes=tuple(notes))


class Calibration(NamedTuple):
    """A user's choice of reference distribution."""

    method: str
    replicates: int
    key: Any

    def reference(
        self, ratio: profile.Ratio, theta: Any, df: int, redraw: Any, shared: Any
    ) -> Reference:
        """For a statistic on `df` degrees of freedom, which `redraw(shared, key)` resamples."""
        equations = ratio.equations
        if self.method in ("chi2", "f"):
            return Reference(df, n=equations.n if self.method == "f" else None)
        if self.method == "bartlett":
            if df != equations.size or type(ratio.correction) is not Correction:
                raise AutobiasError(
                    "The Bartlett factor from moments holds for plain empirical likelihood with "
                    'no parameter profiled out. Use method="bootstrap_bartlett" here.'
                )
            return Reference(df, bartlett_factor(equations, theta))
        check_whole(equations.weights)
        numbers = equations.length * equations.size * len(theta)
        draws = over_keys(redraw, shared, self.key, self.replicates, numbers)
        return _from_draws(self.method, df, draws)


def read_calibration(method: Any, replicates: Any, key: Any) -> Calibration:
    """Check the arguments that choose a calibration."""
    method = check_choice("method", "f" if method == "F" else method, tuple(LABELS))
    return Calibration(method, check_count("replicates", replicates, 2), key)
