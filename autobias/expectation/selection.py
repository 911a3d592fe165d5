"""Chooses the smallest exact rule that passes its checks, or says why none does."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, chain, islice

import numpy as np

from autobias.core.arrays import by_precision, float_type, is_traced, quietly
from autobias.core.shapes import Responses, Vector
from autobias.expectation import lattice, quadrature
from autobias.expectation.pieces import has_pieces
from autobias.expectation.rule import Expectation, Rule
from autobias.expectation.terms import LEAST_SHARE, Checks, check, make_terms
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.support import Support
from autobias.numerics.blocks import Pick, every_row, these_rows

# Pairs are for float64 and float32. A fit's checks pass at the first. A rule is chosen to do far
# better, as θ will move; and a lattice, which stays put, needs the most to spare.
_EXACT_ENOUGH = 1e-6, 2e-3
_QUADRATURE_TARGET = 1e-8, 1e-4
_LATTICE_TARGET = 1e-10, 1e-4
# The least that a rule should have to spare, and so how far its error may later grow.
_MARGIN = 10
# Higher moments reach a result only through its adjustment, and may be this much less exact.
THIRD_MOMENT_SLACK = 10
# A mass that is off by this much, and by this multiple of the identities' errors, lacks a constant.
_DROPPED_MASS = 1e-3
_MASS_OVER_IDENTITIES = 100
# Errors within this factor of each other are as good, and one past the next is no fit at all.
_AS_CLOSE = 3
_NOWHERE_NEAR = 0.5
# A quick search gives up if so many rules all err by this much, and so do these two of the largest:
# one for tails like a logistic's, and the widest.
_FIRST_TRIES, _FAR_OFF, _LARGE_TRIES = 3, 1e-3, (-5, -1)
_PROBED_ROWS = 24
# A support of so few values is summed whole.
_ALWAYS_ENUMERATE = 32
# The most nodes in a rule that seeks the density's end points, which is slow.
_MOST_WITH_ENDS = 512
# The nodes of rules that cannot be tried.
_UNTRIED_QUADRATURE = 192
_UNTRIED_LATTICE = 512


def exact_enough() -> float:
    """The largest error in a rule's checks that passes without comment."""
    return by_precision(*_EXACT_ENOUGH)


@dataclass(frozen=True)
class Trial:
    """How a rule did on the probed rows."""

    rule: Rule
    checks: Checks
    log_mass: np.ndarray
    normalised: bool
    error: float
    # E[S²], E[S³] and any higher moments, for each predictor and row.
    moments: np.ndarray
    # Whether the support holds several distributions, which makes the error infinite.
    has_pieces: bool = False


@quietly
def disagreement(trial: Trial, finer: Trial) -> float:
    """The largest relative difference between two rules' moments."""
    second, *higher = finer.moments
    size = second + by_precision(*LEAST_SHARE) * second.mean(axis=-1, keepdims=True)
    of_higher = (THIRD_MOMENT_SLACK * (size ** (j / 2) + abs(m)) for j, m in enumerate(higher, 3))
    scales = np.stack([size, *of_higher])
    return float(np.nan_to_num(np.abs(trial.moments - finer.moments) / scales).max())


def probed_rows(likelihood: Likelihood, phi: Vector) -> Pick:
    """A few rows that span the range of the predictors, counted rows first."""
    if likelihood.length <= _PROBED_ROWS:
        return every_row
    eta = likelihood.design.predictors(phi)[: _PROBED_ROWS // 3]
    extremes = [likelihood.counted(sign * eta, -np.inf).argmax(axis=1) for sign in (1, -1)]
    spaced = np.linspace(0, likelihood.length - 1, _PROBED_ROWS).astype(int)
    return these_rows(np.concatenate([*extremes, spaced])[:_PROBED_ROWS])


def _span(domain: Domain) -> float:
    return float(np.max(domain.upper) - np.min(domain.lower) + 1)


@cache
def _quadratures(atoms: int) -> list[Sequence[Rule]]:
    """Groups of candidates, cheapest first. A later group is tried only if the earlier fail."""
    small = [
        quadrature.quadrature(count, stretch, atoms)
        for count in (20, 24, 32, 48, 64, 96, 128)
        for stretch in quadrature.STRETCHES
        if count >= 48 or stretch.left + stretch.right < 2 * count
    ]
    kinds = (quadrature.STRETCHES[-2], False), (quadrature.WIDE, False), (quadrature.WIDE, True)
    large = [
        [
            quadrature.quadrature(count, stretch, atoms, seeks_ends)
            for count in counts
            for stretch, seeks_ends in kinds
            if not seeks_ends or count <= _MOST_WITH_ENDS
        ]
        for counts in ((192, 256, 512, 1024), (2048, quadrature.MOST_NODES))
    ]
    return [small, *large]


def _lattices(span: float) -> Iterator[Sequence[Rule]]:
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

    @quietly
    def __init__(
        self, likelihood: Likelihood, domain: Domain, phi: Vector, y: Responses | None
    ) -> None:
        likelihood = likelihood.distinct()
        self.domain = domain
        self.phi = phi
        atoms = len(domain.atoms)
        hint = None if y is None else y[: likelihood.length]
        self.groups = list(_lattices(_span(domain))) if domain.discrete else _quadratures(atoms)
        rule = self.groups[0][0]
        pick = probed_rows(likelihood, phi)
        anchor = rule.anchor(likelihood, domain, phi, hint)
        if not domain.discrete:
            assert anchor is not None
            # Rows that are no density may be few, and they alone tell what is wrong.
            endless = np.flatnonzero(likelihood.counted(np.isnan(anchor[1]), False))
            pick = these_rows(endless[:_PROBED_ROWS]) if len(endless) else pick
        self._whole = Expectation(rule, domain, anchor, np.True_, np.float64(0))
        self.rows = likelihood.rows(pick)
        self.probed = self._whole.rows(pick)
        self.probed_domain = domain.rows(pick)
        self._moment = 3
        self._higher = dict[int, Trial]()

    def for_moment(self, moment: int) -> Trial:
        """The `best` rule for the score's moments up to a higher order than the third."""
        if moment not in self._higher:
            strict = copy.copy(self)
            strict._moment = moment
            self._higher[moment] = strict.best()
        return self._higher[moment]

    @quietly
    def run(self, rule: Rule) -> Trial:
        rule = rule.for_moment(self._moment) if self._moment > 3 else rule
        terms = make_terms(self.rows, replace(self.probed, rule=rule), self.phi)
        log_mass = terms.log_mass
        powers = accumulate([terms.score] * self._moment, np.multiply)
        moments = np.stack([terms.mean(power) for power in islice(powers, 1, None)])
        found = check(terms, terms.information())._replace(mass=np.abs(log_mass).max())
        checks = Checks(*(np.inf if np.isnan(value) else float(value) for value in found))
        identities = max(checks.score, checks.information)
        # Mass is the slowest check to fail, so a large miss beside sound identities is a constant.
        normalised = not checks.mass > max(_DROPPED_MASS, _MASS_OVER_IDENTITIES * identities)
        error = max(identities, checks.mass if normalised else 0.0)
        if self._moment > 3:
            error = max(error, np.nan_to_num(terms.tail_error(rule, self._moment), nan=np.inf))
        error = float(error) if np.isfinite(checks.mass) else np.inf
        return Trial(rule, checks, log_mass, normalised, error, moments)

    @quietly
    def best(self, least_nodes: int = 0, thorough: bool = True) -> Trial:
        """The first rule to reach the target, or else the smallest of those that come closest."""
        target = by_precision(*(_LATTICE_TARGET if self.domain.discrete else _QUADRATURE_TARGET))
        groups = self.groups
        trials = []
        for group in groups if thorough else groups[:1]:
            for rule in group:
                if (
                    rule.size < least_nodes
                    and not rule.is_exhaustive
                    and rule is not groups[-1][-1]
                ):
                    continue
                trials.append(self._with_doubling_checked(self._with_mass_checked(self.run(rule))))
                if trials[-1].error <= target:
                    return trials[-1]
                if not thorough and len(trials) == _FIRST_TRIES and self._is_hopeless(trials):
                    break
            if trials and min(trial.error for trial in trials) <= exact_enough() / _MARGIN:
                break
        least = min(trial.error for trial in trials)
        close = [trial for trial in trials if trial.error <= _AS_CLOSE * least]
        # Where no rule comes near, the finest tells best what is wrong with the density.
        return close[0] if least <= _NOWHERE_NEAR else max(close, key=lambda trial: trial.rule.size)

    def _is_hopeless(self, trials: list[Trial]) -> bool:
        """Whether the largest of the small quadratures miss by far too, as for a law of counts."""
        largest = map(self.run, (self.groups[0][place] for place in _LARGE_TRIES))
        return not self.domain.discrete and all(t.error > _FAR_OFF for t in chain(trials, largest))

    @quietly
    def with_pieces_checked(self, trial: Trial) -> Trial:
        """Mass other than 1 is a dropped constant only if the support is all one distribution."""
        if trial.normalised or trial.error > _NOWHERE_NEAR:
            return trial
        terms = make_terms(self.rows, replace(self.probed, rule=trial.rule), self.phi)
        # A sum that has not died away by the last count is infinite, and so no constant.
        is_unbounded = self.domain.discrete and self.domain.finite[1] is False
        is_endless = is_unbounded and terms.probability[-1].max() > exact_enough()
        if not (is_endless or has_pieces(terms, self.domain.discrete)):
            return trial
        return replace(trial, error=np.inf, has_pieces=True)

    def _with_mass_checked(self, trial: Trial) -> Trial:
        """Mass other than 1 is a dropped constant only if a far wider rule finds no more."""
        if trial.normalised or trial.rule.is_exhaustive or trial.error > exact_enough():
            return trial
        widest = self.run(self.groups[-1 if self.domain.discrete else 1][-1])
        missed = np.nan_to_num(np.max(widest.log_mass - trial.log_mass), nan=np.inf)
        return replace(trial, error=max(trial.error, float(missed)))

    def _with_doubling_checked(self, trial: Trial) -> Trial:
        """The identities can hold too easily, as for a mixture's weight, where H = −S² at every y.

        So a quadrature that passes must also agree with one of twice the nodes.
        """
        if trial.error > exact_enough() or (doubled := trial.rule.doubled()) is None:
            return trial
        return replace(trial, error=max(trial.error, disagreement(trial, self.run(doubled))))

    def expectation(self, trial: Trial) -> Expectation:
        limit = float_type().type(max(exact_enough(), _MARGIN * trial.error))
        normalised = np.bool_(trial.normalised)
        return replace(self._whole, rule=trial.rule, normalised=normalised, limit=limit)


def untried_expectation(support: Support, domain: Domain, nodes: int | None) -> Expectation:
    """A generous rule for use under `jit`, where none can be tried. It still checks itself."""
    rule: Rule
    if not domain.discrete:
        rule = quadrature.quadrature(
            nodes or _UNTRIED_QUADRATURE, quadrature.WIDE, len(support.atoms)
        )
    elif not is_traced(domain) and _span(domain) <= (nodes or _UNTRIED_LATTICE):
        rule = lattice.even(int(_span(domain)), False, exhaustive=True)
    else:
        rule = lattice.graded(
            nodes or _UNTRIED_LATTICE, max(14, (nodes or _UNTRIED_LATTICE) // 16), True
        )
    return Expectation(rule, domain, None, np.False_, float_type().type(exact_enough()))
