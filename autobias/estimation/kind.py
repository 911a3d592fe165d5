"""The seam between the engine and a kind of model.

A kind is one folder of `autobias.models`. Its `Likelihood` and its `Moments` give the numbers, for
many lanes at once. Its `Kind` makes those two, says how expectations are taken and data are drawn,
and says what it cannot do. Nothing else in the engine knows which kind it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum, auto
from typing import TYPE_CHECKING, ClassVar, NamedTuple, final

from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.shapes import Array, Key, Keys, Matrix, Responses, Samples, Scalar, Tree, Vector
from autobias.estimation.influence import GroupEffects, RowTerms, by_deletion
from autobias.estimation.scoring import Equations, Root
from autobias.estimation.solution import Solution, UnitEffects
from autobias.expectation.diagnosis import AbruptEndError
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import Sampler
from autobias.expectation.selection import Prober
from autobias.likelihood.data import Data
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box
from autobias.likelihood.support import Support
from autobias.likelihood.unknowns import Unknowns
from autobias.numerics.counting import Groups
from autobias.tensors.moments import Moments
from autobias.tracing.splitting import Split

if TYPE_CHECKING:
    from autobias.estimation.bound import BoundModel, Estimation, FittedModel
    from autobias.estimation.estimators.base import AdjustedScore, Estimator
    from autobias.estimation.problem import Problem
    from autobias.estimation.resampling import Scheme


class Feature(Enum):
    """What a kind of model may lack."""

    # Units to sum a sandwich over, to leave out in a jackknife, or to resample as cases.
    INDEPENDENT_UNITS = auto()
    # Estimators that refit without some of those units, or draw at parameters that no fit gave.
    REFITTING = auto()
    EMPIRICAL_ADJUSTMENT = auto()
    PARAMETRIC_BOOTSTRAP = auto()
    RESIDUAL_BOOTSTRAP = auto()
    # The next four need more of `Moments` than its abstract methods, so a kind has to offer them.
    # Whole tensors of the rows' cumulants, for the user.
    ROW_CUMULANTS = auto()
    RSTAR = auto()
    LAWLEY = auto()
    # The bias and the covariance to order 1/n².
    SECOND_ORDER = auto()


HIGHER_ORDER = frozenset(
    {Feature.ROW_CUMULANTS, Feature.RSTAR, Feature.LAWLEY, Feature.SECOND_ORDER}
)


class Parts(NamedTuple):
    """What a kind makes its likelihood of.

    Attributes:
        split: The traced log-likelihood, cut at its linear predictors.
        leaves: Those of `x`, with the rows first.
        covariates: What the kernel reads of each row.
        x: The user's covariates, if the model has a sampler of its own to give them to.
        box: Bounds on all the parameters.
    """

    model: Model
    data: Data
    unknowns: Unknowns
    split: Split
    leaves: list[Array]
    covariates: list[Array]
    x: Tree
    box: Box | None


class Plan(NamedTuple):
    """How expectations can be had near some point, or why they cannot.

    Attributes:
        support: That of the responses, if it was inferred.
        prober: What tried the rule, kept to explain any trouble later.
        obstacle: Why no estimator may rest on expectations.
        doubt: What leaves them usable, but stands in the way of drawing data.
    """

    expectation: Expectation | None
    support: Support | None = None
    prober: Prober | None = None
    obstacle: ExpectationError | None = None
    doubt: AutobiasError | None = None

    @property
    def lacks_information(self) -> bool:
        """Whether the density stops so abruptly that the score has no variance."""
        return isinstance(self.obstacle, AbruptEndError) and self.obstacle.power <= 1


NOT_ASKED = Plan(None)


class Kind(ABC):
    """A kind of model. It has no state, and only its abstract methods must be written.

    Class attributes:
        is_always_compiled: Whether even one fit is compiled whole, and not steered from NumPy.
        most_steps: A limit on every search, where an evaluation is too slow for the usual ones.
        restarts: Whether a search that failed, or met a rough surface, is worth other starts.
        has_variances: Whether it has variance components, so that its boundary is a simpler model.
        can_absorb: Whether a factor in its first predictor could be absorbed in its place.
        takes_observed: Whether the observed information stands in for expectations.
        has_distribution: Whether each response has a distribution to take expectations under.
        higher_order: Those of `HIGHER_ORDER` that its `higher_moments` serve.
        identification: What to add to the error for parameters that are not identified.
        without_rule: Where standard errors come from when no expectation is taken.
    """

    is_always_compiled: ClassVar[bool] = False
    most_steps: ClassVar[int | None] = None
    restarts: ClassVar[bool] = True
    has_variances: ClassVar[bool] = False
    can_absorb: ClassVar[bool] = False
    takes_observed: ClassVar[bool] = False
    has_distribution: ClassVar[bool] = True
    higher_order: ClassVar[frozenset[Feature]] = frozenset()
    identification: ClassVar[str | None] = None
    without_rule: ClassVar[str] = "observed information, as no exact expectation could be had"

    # Binding.

    @abstractmethod
    def claims(self, model: Model) -> bool:
        """Whether the model is of this kind. The kind that was registered last is asked first."""

    @abstractmethod
    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        """The likelihood; and where columns of its design may be aliased, their Gram matrix."""

    # Expectations and draws.

    @abstractmethod
    def plan(self, bound: "BoundModel", key: Key | None, thrift: int) -> Plan:
        """A rule for parameters near the model's warm start; or else an `ExpectationError`."""

    @abstractmethod
    def moments(self, bound: "Problem", phi: Vector, y: Responses | None) -> Moments:
        """Those at `phi`. The responses are None where there are none to give."""

    @abstractmethod
    def sampler(self, bound: "BoundModel") -> Sampler:
        """What draws its responses; or else an `ExpectationError`."""

    def higher_moments(
        self, bound: "Problem", phi: Vector, y: Responses | None, has_cubes: bool
    ) -> Moments:
        """Those for a `higher_order` feature, which may take whole third cumulants of them."""
        return self.moments(bound, phi, y)

    def heavy_tails(self, bound: "BoundModel", phi: Vector, moment: int) -> str | None:
        """A warning that its simulated scores show this `moment` of theirs to be unreliable."""
        return None

    def abrupt_end(self, bound: "BoundModel") -> AbruptEndError | None:
        """What an exact rule would find of such an end, where none was asked for."""
        return None

    def can_draw(self, bound: "BoundModel") -> bool:
        """Whether its bootstraps are parametric by default."""
        return True

    def is_costly(self, bound: "BoundModel") -> bool:
        """Whether expectations were not asked for, and would take far longer than a fit."""
        return False

    def for_long_run(self, bound: "Estimation", phi: Vector, count: int, fits: int) -> "Estimation":
        """The model with whatever work near `phi` repays `fits` on each of `count` data sets."""
        return bound

    # Solving.

    def check_identified(self, bound: "BoundModel") -> None:
        """Refuse a design that says nothing of a parameter, though its information is definite."""
        return

    def warmed_up(self, bound: "BoundModel", phi: Vector) -> "BoundModel":
        """The model as it should be planned, once the warm start has reached `phi`."""
        return bound

    def moments_under(
        self, estimator: "AdjustedScore", bound: "Problem", y: Responses, phi: Vector
    ) -> Moments:
        """Those at `phi`, with any parameters beyond it where this estimator puts them."""
        return self.moments(bound, phi, y)

    def equations(
        self, estimator: "AdjustedScore", bound: "Problem", y: Responses, phi: Vector
    ) -> Equations:
        """The adjusted score equations at `phi`."""
        moments = self.moments(bound, phi, y)
        loglik, score = moments.loglik_and_score(y)
        adjustment, penalty = estimator._adjustment_and_penalty(moments)
        return Equations(
            loglik, score, adjustment, moments.fisher, moments.inverse, moments.error, penalty
        )

    def may_saturate(self, bound: "Problem") -> bool:
        """Whether to seek other roots, which appear where a probability can reach 1."""
        return False

    def has_uneven_units(self, bound: "BoundModel", y: Responses) -> bool:
        """Whether its units may differ so much in precision as to favour different variances."""
        return True

    def bears(self, bound: "BoundModel", y: Responses, phi: Vector) -> bool:
        """Whether the likelihood stays exact and cheap at `phi`, where a variance is huge."""
        return True

    def corrected(self, bound: "Problem", moments: Moments) -> "Problem":
        """With any parameters beyond φ less their bias, given the moments at the ML estimate."""
        return bound

    def with_covariance(
        self, estimator: "Estimator", bound: "Problem", y: Responses, start: Vector, found: Solution
    ) -> Solution:
        """With what estimating further parameters adds to the covariance."""
        return found

    def score_statistic(
        self, estimator: "Estimator", bound: "Problem", y: Responses, root: Root, usual: Scalar
    ) -> Scalar:
        """The `usual` one at a restricted `root`, allowing for the same."""
        return usual

    def restart(self, fitted: "FittedModel") -> Vector | None:
        """Where a repeat of a finished fit must start, if not where the fit did."""
        return None

    def finished(self, fitted: "FittedModel") -> "FittedModel":
        """A single fit with whatever else it estimates."""
        return fitted

    # Resampling and inference.

    def lacks(self, bound: "BoundModel") -> Mapping[Feature, str]:
        """Why it does not have each of some features. `{}` stands for what was asked."""
        return {}

    @final
    def lacking(self, bound: "BoundModel") -> Mapping[Feature, str]:
        """What it `lacks`, and the `HIGHER_ORDER` features that it does not offer."""
        reason = (
            f"{{}} is not worked out for {bound.likelihood.what}. Use a first-order method, such "
            'as "correction", "profile" or "score" inference, fisher or bias; or a bootstrap.'
        )
        return {**dict.fromkeys(HIGHER_ORDER - self.higher_order, reason), **self.lacks(bound)}

    def draws(
        self,
        scheme: "Scheme",
        estimator: "Estimator",
        bound: "Problem",
        y: Responses,
        phi: Vector,
        keys: Keys,
    ) -> tuple[Samples, Samples | None]:
        """`scheme.draw`, with any parameters beyond φ where this estimator puts them given `y`."""
        return scheme.draw(bound, y, phi, keys)

    def inseparable(self, bound: "BoundModel") -> Groups | None:
        """Groups of rows that no clustering may split."""
        return bound.likelihood.units

    def absorbed(self, bound: "Problem") -> GroupEffects | None:
        """Any fixed effects that are profiled out. Its design is orthogonal to them."""
        return None

    def resampled_by(self, likelihood: Likelihood, clusters: Groups) -> Likelihood:
        """Ready for the weights of samples that take these clusters whole."""
        return likelihood

    def unit_name(self, bound: "BoundModel") -> str | None:
        """What a case bootstrap takes whole, in the plural, if that is not a row."""
        return None

    def row_terms(self, fitted: "FittedModel") -> RowTerms:
        """What each row has of the score and of the information, for its leverage."""
        raise AutobiasError(
            f"A leverage is a row's own share of the information, and in {fitted.likelihood.what} "
            "a row informs only by comparison with others. Look at fit.residuals()."
        )

    def check_independent(self, bound: "BoundModel") -> None:
        """Refuse to take rows for independent units, where the data say that they need not be."""
        return None

    def for_sandwich(self, fitted: "FittedModel") -> "FittedModel":
        """The fit with scores that have mean zero in each unit."""
        return fitted

    def count_effects(self, fitted: "FittedModel", within: Groups | None) -> int:
        """How many parameters it estimates beyond φ: in all, or `within` a single cluster each."""
        return 0

    def inflated_meat(
        self, fitted: "FittedModel", clusters: Groups | None, moves: Matrix
    ) -> Matrix:
        """HC3's sum of squares. Any likelihood has it by deletion, at a cost in each unit."""
        losses, total = by_deletion(fitted.likelihood, fitted.y, fitted.solution.phi, clusters)
        return losses.meat(total, moves, clusters)

    def unit_effects(self, fitted: "FittedModel") -> UnitEffects:
        """The estimates of any `absorbed` effects, with their errors."""
        raise AutobiasError("This fit has no unit effects. They come with regress(absorb=).")

    def predicted_effects(self, fitted: "FittedModel") -> tuple[Array, Array, Array]:
        """Each cluster's posterior mode and covariance, and the slope of its mean in φ."""
        raise AutobiasError(
            "This fit has no random effects. They come with (1 | group) in a formula, or with "
            "Model(..., random=)."
        )

    # What the user is told.

    def why_not_finite(self, bound: "BoundModel", role: str) -> str | None:
        """Its own reason why the log-likelihood is not finite at the parameters called `role`."""
        return None

    def refusal(self, fitted: "FittedModel") -> str | None:
        """Its own reason why a fit has no estimate."""
        return None

    def unsettled(self, fitted: "FittedModel") -> str | None:
        """A warning that the likelihood itself is inexact, which explains any failure."""
        return None

    def remarks(self, fitted: "FittedModel") -> list[str]:
        """Notes for a fit's summary."""
        return []

    def summary_lines(self, fitted: "FittedModel") -> list[str]:
        """Lines to stand under the summary's title."""
        return []


_KINDS: list[Kind] = []


def register(*kinds: Kind) -> None:
    """Make kinds known, the more general ones first."""
    _KINDS.extend(kinds)


def kind_of(model: Model) -> Kind:
    return next(kind for kind in reversed(_KINDS) if kind.claims(model))
