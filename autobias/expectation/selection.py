"""Chooses the smallest exact rule that passes its checks, or says why none does."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, float_type, is_traced, take
from autobias.expectation import lattice, quadrature
from autobias.expectation.rule import Expectation, Rule
from autobias.expectation.terms import Checks, check, make_terms
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.support import Support
from autobias.tracing.compiling import compiled

_PROBED_ROWS = 24
_ALWAYS_ENUMERATE = 32
# Candidates are padded to one of these sizes, so that a few compilations serve them all.
_PADDED_SIZES = (128, 1024, 4096, lattice.MOST_NODES)


def exact_enough() -> float:
    """The largest error in a rule's checks that passes without comment."""
    return by_precision(1e-6, 2e-3)


@dataclass(frozen=True)
class Trial:
    """How a rule did on the probed rows."""

    rule: Rule
    checks: Checks
    log_mass: np.ndarray
    normalised: bool
    error: float
    # E[S²] and E[S³] for each predictor and row.
    moments: np.ndarray


@partial(compiled, static_argnames="count")
def _probed_rows(likelihood: Likelihood, extras: Any, phi: Array, count: int) -> Any:
    """A few rows that span the range of the predictors, counted rows first."""
    eta = likelihood.design.predictors(phi)
    counted = likelihood.weights > 0
    extremes = [
        jnp.argmax(jnp.where(counted, sign * eta[: count // 3], -jnp.inf), axis=1)
        for sign in (1, -1)
    ]
    spaced = np.linspace(0, len(counted) - 1, count).astype(int)
    index = jnp.concatenate([*extremes, spaced])[:count]
    rows = likelihood.rows(lambda array, axis: jnp.take(array, index, axis=axis))
    return rows, take(extras, index)


@compiled
def _probe(
    rule: Rule, rows: Likelihood, domain: Domain, anchor: Any, phi: Array
) -> tuple[Array, Array, Array]:
    terms = make_terms(rule, rows, domain, anchor, phi)
    checks = check(terms, terms.information())._replace(mass=jnp.abs(terms.log_mass).max())
    return (
        jnp.stack(checks),
        terms.log_mass,
        jnp.stack([terms.mean(terms.score**j) for j in (2, 3)]),
    )


def _padded(rule: Any) -> Rule:
    count = len(rule.offsets)
    extra = (0, next(size for size in _PADDED_SIZES if size >= count) - count)
    offsets = np.pad(rule.offsets, extra)
    return replace(
        rule, offsets=offsets, log_weights=np.pad(rule.log_weights, extra, constant_values=-np.inf)
    )


def _span(domain: Domain) -> float:
    return float(np.max(domain.upper) - np.min(domain.lower) + 1)


@cache
def _quadratures(atoms: int) -> list[list[Rule]]:
    """Groups of candidates, cheapest first. A later group is tried only if the earlier fail."""
    small = [
        quadrature.quadrature(count, stretch, atoms)
        for count in (20, 24, 32, 48, 64, 96, 128)
        for stretch in quadrature.STRETCHES
        if count >= 48 or stretch.left + stretch.right < 2 * count
    ]
    large = [
        [
            quadrature.quadrature(count, s, atoms)
            for count in counts
            for s in quadrature.STRETCHES[-2:]
        ]
        for counts in ((192, 256, 512, 1024), (2048, quadrature.MOST_NODES))
    ]
    return [small, *large]  # type: ignore[list-item]


def _lattices(span: float) -> Iterator[list[Any]]:
    if span <= _ALWAYS_ENUMERATE:
        yield [lattice.even(int(span), False, exhaustive=True)]
        return
    counts = (12, 16, 24, 32, 48, 64, 96, 128)
    yield [lattice.even(count, False) for count in counts] + [lattice.graded(128, 14, False)]
    yield [
        lattice.even(192, False),
        lattice.graded(192, 16, False),
        lattice.graded(256, 16, False),
        lattice.even(384, False),
        lattice.graded(512, 32, False),
    ]
    yield [lattice.even(32, True), lattice.even(128, True)]
    yield [lattice.graded(512, 32, True), lattice.graded(1024, 32, True)]
    yield [lattice.graded(4096, 256, True), lattice.even(4096, True)]
    if span <= lattice.MOST_NODES:
        yield [lattice.even(int(span), False, exhaustive=True)]


class Prober:
    """Tries rules for one support on a few rows, at one value of the parameters."""

    def __init__(self, likelihood: Likelihood, domain: Domain, phi: Any, y: Any) -> None:
        self.likelihood, self.domain, self.phi = likelihood.distinct(), domain, phi
        rows = len(self.likelihood.weights)
        hint = None if y is None else y[:rows]
        self.anchor = (
            None if domain.discrete else quadrature.find_bumps(self.likelihood, domain, phi, hint)
        )
        self.probed = self.likelihood, (domain, self.anchor)
        if rows > _PROBED_ROWS:
            self.probed = _probed_rows(*self.probed, phi, _PROBED_ROWS)

    def groups(self) -> list[list[Rule]]:
        if self.domain.discrete:
            return list(_lattices(_span(self.domain)))
        return _quadratures(self.domain.atoms.shape[1])

    def run(self, rule: Rule) -> Trial:
        rows, (domain, anchor) = self.probed
        padded = rule if rule.is_exhaustive else _padded(rule)
        numbers, log_mass, moments = jax.device_get(_probe(padded, rows, domain, anchor, self.phi))
        checks = Checks(*np.nan_to_num(numbers, nan=np.inf, posinf=np.inf))
        identities = max(checks.score, checks.information)
        # Mass is the slowest check to fail, so a large miss beside sound identities is a constant.
        normalised = not checks.mass > max(1e-3, 100 * identities)
        error = max(identities, checks.mass if normalised else 0.0)
        error = float(error) if np.isfinite(checks.mass) else np.inf
        return Trial(rule, checks, log_mass, normalised, error, moments)

    def best(self, least_nodes: int = 0, thorough: bool = True) -> Trial:
        """The first rule to reach the target, or else the smallest of those that come closest."""
        # A lattice stays put as θ moves, so it needs more to spare than a quadrature.
        target = by_precision(1e-10 if self.domain.discrete else 1e-8, 1e-4)
        groups, trials = self.groups(), []
        for group in groups if thorough else groups[:1]:
            for rule in group:
                if (
                    rule.size < least_nodes
                    and not rule.is_exhaustive
                    and rule is not groups[-1][-1]
                ):
                    continue
                trials.append(self._settled(self._confirmed(self.run(rule), groups)))
                if trials[-1].error <= target:
                    return trials[-1]
            if trials and min(trial.error for trial in trials) <= exact_enough() / 10:
                break
        least = min(trial.error for trial in trials)
        close = [trial for trial in trials if trial.error <= 3 * least]
        # Where no rule comes near, the finest tells best what is wrong with the density.
        return close[0] if least <= 0.5 else max(close, key=lambda trial: trial.rule.size)

    def _confirmed(self, trial: Trial, groups: list[list[Rule]]) -> Trial:
        """Mass other than 1 is a dropped constant only if a far wider rule finds no more."""
        if trial.normalised or trial.rule.is_exhaustive or trial.error > exact_enough():
            return trial
        widest = self.run(groups[-1][-1] if self.domain.discrete else groups[1][-1])
        missed = np.nan_to_num(np.max(widest.log_mass - trial.log_mass), nan=np.inf)
        return replace(trial, error=max(trial.error, float(missed)))

    def _settled(self, trial: Trial) -> Trial:
        """The identities can hold too easily, as for a mixture's weight, where H = −S² at every y.

        So a quadrature that passes must also agree with one of twice the nodes.
        """
        if not isinstance(trial.rule, quadrature.Quadrature) or trial.error > exact_enough():
            return trial
        finer = self.run(trial.rule.doubled()).moments
        with np.errstate(all="ignore"):
            size = finer[0] + by_precision(1e-6, 1e-2) * finer[0].mean(axis=-1, keepdims=True)
            # A third moment reaches the estimate only through the adjustment.
            scales = np.stack([size, 10 * (size**1.5 + np.abs(finer[1]))])
            change = np.nan_to_num(np.abs(trial.moments - finer) / scales).max()
        return replace(trial, error=max(trial.error, float(change)))

    def expectation(self, trial: Trial) -> Expectation:
        limit = max(exact_enough(), 10 * trial.error)
        flags = np.bool_(trial.normalised), float_type().type(limit)
        return jax.device_put(Expectation(trial.rule, self.domain, self.anchor, *flags))


def untried_expectation(support: Support, domain: Domain, nodes: int | None) -> Expectation:
    """A generous rule for use under `jit`, where none can be tried. It still checks itself."""
    rule: Rule
    if not domain.discrete:
        rule = quadrature.quadrature(nodes or 192, quadrature.WIDE, len(support.atoms))
    elif not is_traced(domain) and _span(domain) <= (nodes or 512):
        rule = lattice.even(int(_span(domain)), False, exhaustive=True)
    else:
        rule = lattice.graded(nodes or 512, max(14, (nodes or 512) // 16), True)
    return Expectation(rule, domain, None, jnp.array(False), jnp.asarray(exact_enough()))
