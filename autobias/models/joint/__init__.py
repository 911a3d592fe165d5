"""A log-likelihood of the whole data set at once, for dependent data: one row holds it all."""

from collections.abc import Mapping
from typing import ClassVar, NoReturn

from autobias.core.arrays import namespace, node
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Matrix, Responses
from autobias.estimation.bound import BoundModel
from autobias.estimation.kind import Feature, Parts
from autobias.expectation.diagnosis import JOINT_ROUTES
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.models.observed import ObservedInformation
from autobias.models.rows import Rows

_ONE_ROW = (
    "{} expands in the number of independent rows, and a joint model has one. Use a first-order "
    "method, or a bootstrap."
)
_LACKS = {
    Feature.INDEPENDENT_UNITS: (
        "{} needs independent rows or clusters, and a joint model has one. Use a parametric "
        "bootstrap; or write the log-likelihood of one observation, with lagged responses in x "
        "and clusters= for dependence within groups."
    ),
    Feature.RESIDUAL_BOOTSTRAP: (
        'A joint model has no separate rows to resample. Use kind="parametric".'
    ),
    Feature.LAWLEY: _ONE_ROW,
    Feature.SECOND_ORDER: _ONE_ROW,
}


@node
class OneRow(Likelihood):
    """Its responses get an axis of rows, of length one."""

    def encode(self, y: Responses) -> Responses:
        return namespace(y).expand_dims(y, -1 - len(self.response.shape))

    def decode(self, y: Responses) -> Responses:
        return y.squeeze(-1 - len(self.response.shape))


class Joint(Rows):
    # A kernel would be compiled for each shape all the same, and called on a single point.
    is_always_compiled: ClassVar[bool] = True

    def claims(self, model: Model) -> bool:
        return model.joint

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        rows, doubtful = self._of_rows(parts, 1)
        return OneRow(**vars(rows)), doubtful

    def _exact(self, bound: BoundModel, nodes: int | None) -> NoReturn:
        raise ExpectationError(
            "Expectations for dependent data are taken by Monte Carlo, which needs a sampler: give "
            f'Model(..., sample=) and leave expectation="auto". {JOINT_ROUTES}'
        )

    def lacks(self, bound: BoundModel) -> Mapping[Feature, str]:
        return _LACKS


class JointObserved(Joint, ObservedInformation):
    """A joint model with `expectation="observed"`."""

    def claims(self, model: Model) -> bool:
        return model.joint and model.expectation == "observed"

    def can_draw(self, bound: BoundModel) -> bool:
        return True
