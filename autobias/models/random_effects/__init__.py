"""Random effects as a kind of model: clusters whose rows share normal draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from autobias.core.arrays import by_precision, float_type, joined, quietly
from autobias.core.errors import ExpectationError, UnidentifiedError
from autobias.core.memory import check_memory
from autobias.core.random import raw_words
from autobias.core.shapes import Array, Key, Matrix, Responses, Vector
from autobias.estimation.binding import rows_are_finite
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.influence import RowTerms
from autobias.estimation.kind import HIGHER_ORDER, Feature, Kind, Parts, Plan
from autobias.estimation.messages import listed
from autobias.estimation.peaks import UNEVEN
from autobias.estimation.planning import required
from autobias.estimation.problem import Problem
from autobias.estimation.simulation_error import batch_means, check_identities
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import (
    Inversion,
    Sampler,
    UserSampler,
    check_no_floor,
    derive_sampler,
)
from autobias.expectation.selection import exact_enough
from autobias.likelihood.domain import Domain, resolve
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Exact, Model, MonteCarlo, rule_settings, with_support
from autobias.likelihood.support import real
from autobias.models.random_effects.enumerated import Enumerated, count_values
from autobias.models.random_effects.influence import cluster_losses, terms_given_draws
from autobias.models.random_effects.integrals import (
    UNSETTLED,
    Mode,
    Posterior,
    modes,
    quadrature_tolerance,
)
from autobias.models.random_effects.likelihood import (
    LONE_ROWS,
    MOST_PARAMETERS,
    Integrated,
    Predicted,
    integrated_likelihood,
)
from autobias.models.random_effects.moments import ClusterMoments, ClusterRule
from autobias.models.random_effects.normal import normal_rule
from autobias.models.random_effects.simulated import ClusterSampler, Simulated, cluster_draws
from autobias.models.rows import exact, user_sampler
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import diagonal, triangular_root
from autobias.tensors.moments import Moments
from autobias.tracing.kernel import Kernel

_LACKS = {
    Feature.RESIDUAL_BOOTSTRAP: (
        'Residuals within a cluster are not independent. Use kind="parametric", or "case".'
    )
}
_TOO_COARSE = (
    "{} needs float64 with random effects. It takes fourth derivatives by differences, and the "
    "long steps that float32 needs would spoil them."
)
# Rows that pin an effect down raise its precision so many times. Others, as where all are 0, make
# a hard integral at a huge variance, and only this share of the clusters may be such.
_PINNED_DOWN, _MOST_HARD = 100, 0.1
_TOO_FEW_PATTERNS = (
    "The covariance of the random effects is not identified: a slope's variable is constant within "
    "clusters, and has too few values. Drop that random slope. For a variance in each of two "
    "groups of clusters, fit the groups apart, or hold the covariance with fixed=."
)
# By precision, what clusters tell of one direction of a covariance, against the most.
_UNSEEN = 1e-12, 1e-6
_MOST_FOR_SECOND_ORDER = 32
_TOO_MANY = (
    "{} holds fourth cumulants whole with random effects, so its limit is "
    f"{_MOST_FOR_SECOND_ORDER} free parameters. Use a first-order method, or a bootstrap."
)


def _integrated(bound: Problem) -> Integrated:
    assert isinstance(bound.likelihood, Integrated)
    return bound.likelihood


def _modes(likelihood: Integrated, y: Responses, phi: Vector) -> Mode:
    kernels = likelihood.kernel, likelihood.in_draws
    batches = likelihood.batches(phi[None])
    return joined([modes(kernels, batch, likelihood.responses(batch, y)) for batch in batches])


@quietly
def _hides_a_covariance(likelihood: Integrated, y: Responses, phi: Vector) -> bool:
    """Whether a free covariance matrix can change by some D that no cluster sees.

    With G what a cluster's rows tell of its effects, it sees G D G. A fit's own information may not
    show this, since an edge can hold the matrix in place.
    """
    d = likelihood.dimension
    if likelihood.cone is None or likelihood.cone.entries.sum() < d * (d + 1) // 2:
        return False
    told = _modes(likelihood, y, phi).precision.astype(float) - np.eye(d)
    whitening = triangular_root(told.mean(0))[1]
    told = whitening.T @ told @ whitening
    if not np.isfinite(told).all():
        return False
    seen = np.einsum("uab,ucd->acbd", told, told)
    sizes = np.linalg.eigvalsh((seen + seen.swapaxes(2, 3)).reshape(d * d, d * d))
    return bool(sizes[-d * (d + 1) // 2] < by_precision(*_UNSEEN) * sizes[-1])


class RandomEffects(Kind):
    most_steps: ClassVar[int] = 60
    # A start that needs damping is usual, and a search fails as a variance grows without end,
    # whatever its start.
    restarts: ClassVar[bool] = False
    has_variances: ClassVar[bool] = True
    higher_order: ClassVar[frozenset[Feature]] = HIGHER_ORDER - {Feature.ROW_CUMULANTS}
    identification: ClassVar[str] = "A variance also needs clusters of more than one row."
    without_rule: ClassVar[str] = "observed information"

    def claims(self, model: Model) -> bool:
        return model.random > 0

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        return integrated_likelihood(parts)

    def plan(self, bound: BoundModel, key: Key | None, thrift: int) -> Plan:
        return for_clusters(bound, _integrated(bound), key, thrift)

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> Moments:
        assert bound.expectation is not None
        return ClusterMoments(_integrated(bound), bound.expectation, phi, y)

    def sampler(self, bound: BoundModel) -> Sampler:
        return quietly(by_rows)(bound, _integrated(bound))[2]

    def is_costly(self, bound: BoundModel) -> bool:
        if rule_settings(bound.model) != "auto" or bound.domain is None:
            return False
        if bound.model.support == real:
            return False
        rule = enumeration(_integrated(bound), bound.domain, False)
        return rule is None or rule.is_costly

    def for_long_run(self, bound: Estimation, phi: Vector, count: int, fits: int) -> Estimation:
        likelihood = _integrated(bound)
        expectation = bound.expectation
        if expectation is None or not isinstance(expectation.rule, Enumerated):
            return bound
        assert expectation.domain is not None
        clusters = count * fits * likelihood.groups.count
        rule = expectation.rule.for_long_run(likelihood, expectation.domain, clusters)
        return replace(bound, expectation=replace(expectation, rule=rule))

    def check_identified(self, bound: BoundModel) -> None:
        likelihood = _integrated(bound)
        is_lone = likelihood.members.sizes.max() == 1 and not likelihood.response.shape
        if is_lone and bound.free.all() and _shifts_a_binary_row(likelihood, bound.phi):
            raise UnidentifiedError(LONE_ROWS)
        if bound.y is not None and _hides_a_covariance(likelihood, bound.y, bound.origin):
            raise UnidentifiedError(_TOO_FEW_PATTERNS)

    def has_uneven_units(self, bound: BoundModel, y: Responses) -> bool:
        likelihood = _integrated(bound)
        cov = likelihood.by_cluster(bound.origin, y, 1, Posterior.draws).summary[0]
        cov = cov[likelihood.members.sizes > 0]
        # What each cluster's own rows tell of each of its effects.
        precisions = 1 / diagonal(cov) - 1
        return bool((precisions.max(0) > UNEVEN * precisions.min(0)).any())

    def bears(self, bound: BoundModel, y: Responses, phi: Vector) -> bool:
        likelihood = _integrated(bound)
        tops = _modes(likelihood, y, phi)
        is_hard = ~tops.is_gaussian & ~(diagonal(tops.precision).min(1) > _PINNED_DOWN)
        if is_hard.mean() > _MOST_HARD:
            return False
        return not is_hard.any() or bool(np.isfinite(likelihood.loglik(phi, y)))

    def lacks(self, bound: BoundModel) -> Mapping[Feature, str]:
        if float_type() == np.float32:
            return _LACKS | {Feature.SECOND_ORDER: _TOO_COARSE}
        is_large = bound.likelihood.size > _MOST_FOR_SECOND_ORDER
        return _LACKS | ({Feature.SECOND_ORDER: _TOO_MANY} if is_large else {})

    def unit_name(self, bound: BoundModel) -> str:
        return "clusters"

    def row_terms(self, fitted: FittedModel) -> RowTerms:
        return terms_given_draws(fitted, _integrated(fitted))

    def inflated_meat(self, fitted: FittedModel, clusters: Groups | None, moves: Matrix) -> Matrix:
        assert clusters is not None
        likelihood = _integrated(fitted)
        losses = cluster_losses(fitted, likelihood)
        within = likelihood.groups.clusters_of(clusters)
        pooled = losses.pooled(Groups(within, clusters.count))
        return pooled.meat(losses.informations.sum(0), moves, clusters)

    def predicted_effects(self, fitted: FittedModel) -> Predicted:
        return quietly(_integrated(fitted).predicted)(fitted.solution.phi, fitted.y)

    def why_not_finite(self, bound: BoundModel, role: str) -> str | None:
        if not rows_are_finite(bound):
            return None
        return (
            f"The random effects cannot be integrated out at {role}. The log-likelihood must be "
            "finite and smooth for every u, so use a link that keeps the mean inside its range, "
            "and start with a moderate variance above zero."
        )

    def unsettled(self, fitted: FittedModel) -> str | None:
        """For a fit whose integrals the finest rule did not settle."""
        found = quietly(_integrated(fitted).by_cluster)(fitted.solution.phi, fitted.y)
        if not found.error.max() > UNSETTLED * quadrature_tolerance():
            return None
        if not (fitted.solution.usable or fitted.solution.on_edge):
            other = 'method="mean", which may stay finite; ' * (fitted.estimator.name != "mean")
            return (
                "The fit did not converge: the variance grew until the random effects could not "
                f"be integrated, at {listed(fitted)}. Do not use these values. Where nearly every "
                "cluster's responses are all alike, the estimate of the variance is infinite. Try "
                f"{other}holding the variance with fixed=; or one row for each cluster."
            )
        return (
            f"The integral over the random effects is uncertain by {found.error.max():.0e} in some "
            f"cluster's log-likelihood, even with {found.nodes.max()} nodes on each axis. That "
            "happens when a variance is very large, as where most clusters' responses are all "
            "alike. The ML estimate of the variance may then be infinite."
        )

    def summary_lines(self, fitted: FittedModel) -> list[str]:
        sizes = _integrated(fitted).members.sizes
        low = sizes[sizes > 0].min()
        high = sizes.max()
        span = f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"
        return [f"Clusters: {np.count_nonzero(sizes):,}, of {span} observations."]


# How clusters' expectations are taken, and how they are drawn.

# About the nodes of an enumeration's grid, for each number of random effects.
_GRID_NODES = {1: 32, 2: 700, 3: 13_000}
# Outcomes times nodes: for one cluster, for one if exactness is asked for, and for them all. Past
# the last, Monte Carlo's fewest draws are quicker, unless the clusters are small.
_MOST_FOR_ONE = 2**20
_MOST_IF_ASKED = 2**22
_MOST_IN_ALL = 2**25
_SMALL = 2**14
# A cluster's checks also carry the error of its integral over u, so they may be this much looser.
_INTEGRATION_SLACK = 10
# Values of u over its whole range, at which a rule for one row is tried.
_TRIAL_DRAWS = np.array([0.0, 1.0, -1.0, 2.5, -2.5, 3.5, -3.5])
# A draw's effect is measured over this step, and to within this share.
_NUDGE = 1e-2
# Two probabilities are all that there is if they sum to 1 within this, by precision.
_WHOLE = 1e-9, 1e-5


def at_some_draws(likelihood: Integrated, phi: Vector) -> Likelihood:
    """The rows given draws from all over their range, on which a rule for one row can be tried."""
    eta = likelihood.design.predictors(phi)
    index = np.arange(likelihood.length)
    u = _TRIAL_DRAWS[(index[:, None] + 2 * np.arange(likelihood.dimension)) % len(_TRIAL_DRAWS)]
    eta = np.broadcast_to(eta, (len(eta), len(index)))
    given = likelihood.given(eta, u / likelihood.dimension**0.5, index)
    return replace(given, weights=likelihood.weights, unweighted=likelihood.unweighted)


@quietly
def _shifts_a_binary_row(likelihood: Integrated, phi: Vector) -> bool:
    """Whether each response is 0 or 1, and some draw moves one predictor alike in every row."""
    index = np.flatnonzero(likelihood.weights)
    eta = likelihood.design.predictors(phi)
    eta = np.broadcast_to(eta, (len(eta), likelihood.length))[:, index]

    def at(y: int, u: Vector) -> list[Array]:
        given = likelihood.given(eta, np.tile(u, (len(index), 1)), index)
        return given.at(eta, np.full(len(index), y, likelihood.response.dtype), 2)

    steps = _NUDGE * np.eye(likelihood.dimension)
    one, slopes, _ = at(1, 0 * steps[0])
    if not np.allclose(np.exp(one) + np.exp(at(0, 0 * steps[0])[0]), 1, by_precision(*_WHOLE)):
        return False
    shifts = np.array([(at(1, u)[0] - at(1, -u)[0]) / slopes for u in steps])
    return bool((np.ptp(shifts, -1) < _NUDGE * abs(shifts.mean(-1))).any())


def check_size(likelihood: Integrated) -> None:
    if likelihood.size > MOST_PARAMETERS:
        raise ExpectationError(
            f"With random effects, expectations are taken for at most {MOST_PARAMETERS} "
            f'parameters, and this model has {likelihood.size:,}. Use method="ml" or "empirical".'
        )


@quietly
def enumeration(likelihood: Integrated, domain: Domain, is_asked: bool) -> Enumerated | None:
    """The rule that lists each cluster's outcomes, if they are few enough."""
    if not domain.discrete:
        return None
    counts = likelihood.members.counts
    groups = likelihood.groups
    logs = np.where(counts > 0, counts * np.log(count_values(domain)), 0)
    outcomes = np.exp(np.bincount(groups.index, logs)).round()
    work = outcomes * _GRID_NODES[likelihood.dimension]
    is_small = work.max() <= _MOST_FOR_ONE and (work.sum() <= _MOST_IN_ALL or work.mean() <= _SMALL)
    if not (is_small or (is_asked and work.max() <= _MOST_IF_ASKED)):
        return None
    return Enumerated(int(outcomes.max()), not is_asked and work.mean() > _SMALL)


def _identities(bound: BoundModel, phi: Vector) -> tuple[tuple, tuple]:
    """As `row_identities`, of which clusters have only the second."""
    expectation = bound.expectation
    assert expectation is not None and isinstance(expectation.rule, Simulated)
    gaps = replace(expectation, rule=replace(expectation.rule, by_squares=True))
    (size, _), (gap, error) = (
        model.run(batch_means, lambda moments: moments.fisher.diagonal(), phi)
        for model in (bound, replace(bound, expectation=gaps))
    )
    return (0 * gap, gap, size), (error, error)


def by_rows(
    bound: BoundModel, likelihood: Integrated
) -> tuple[BoundModel, ClusterRule | None, ClusterSampler]:
    """The model with its support, any rule that is exact for its clusters, and their sampler."""
    model = bound.model
    is_normalised = False
    domain = bound.domain
    rule: ClusterRule | None = None
    rows: Inversion | UserSampler | Kernel | None = None
    may_be_normal = model.support in (None, real)
    if may_be_normal and (normal := normal_rule(likelihood, bound.y, bound.warm_start)):
        model = with_support(model, real)
        rule = normal
        rows = normal.law
        domain = resolve(real, None, likelihood.length)
    elif not likelihood.response.shape:
        given = at_some_draws(likelihood, bound.warm_start)
        zero = np.zeros(1, float_type())
        found = required(
            bound.with_plan(exact(replace(bound, likelihood=given, warm_start=zero), None))
        )
        assert found.expectation is not None
        model = found.model
        if model.sample is None:
            check_no_floor(found.expectation, given, zero)
        rows = derive_sampler(found.expectation, given, zero)
        domain = rows.domain
        is_normalised = bool(found.expectation.normalised)
        rule = enumeration(likelihood, domain, isinstance(rule_settings(model), Exact))
    rows = rows if model.sample is None else user_sampler(bound)
    if rows is None:
        raise ExpectationError("With random effects, a vector response needs Model(..., sample=).")
    return replace(bound, model=model), rule, ClusterSampler(domain, rows, is_normalised)


@quietly
def for_clusters(bound: BoundModel, likelihood: Integrated, key: Key | None, thrift: int) -> Plan:
    """As `Kind.plan`: in closed form, by listing the outcomes, or else by Monte Carlo."""
    settings = rule_settings(bound.model)
    check_size(likelihood)
    bound, rule, sampler = by_rows(bound, likelihood)
    phi = bound.warm_start
    if rule is None and isinstance(settings, Exact):
        raise ExpectationError(
            "These clusters are not normal, and have too many outcomes to list. Leave "
            'expectation="auto" for Monte Carlo.'
        )
    if rule is None or isinstance(settings, MonteCarlo):
        draws = getattr(settings, "draws", None) or cluster_draws(likelihood, thrift)
        least = 2 * draws * likelihood.members.sizes.sum() * float_type().itemsize
        check_memory(least, f"Monte Carlo with {draws:,} draws of each cluster", "Lower draws.")
        rule = Simulated(sampler, raw_words(0 if key is None else key), phi, draws)
    elif isinstance(rule, Enumerated):
        rule = rule.suited(likelihood, sampler.domain, phi)
    limit = float_type().type(_INTEGRATION_SLACK * exact_enough())
    expectation = Expectation(rule, sampler.domain, None, np.False_, limit)
    if rule.is_random and bound.model.sample is not None:
        check_identities(*_identities(replace(bound, expectation=expectation), phi))
    return Plan(expectation, bound.model.support)
