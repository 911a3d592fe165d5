"""The kinds of model, one to a folder. `estimation/kind.py` is what each one implements."""

from autobias.estimation.kind import register
from autobias.models.equations.kind import EstimatingEquations
from autobias.models.fixed_effects.kind import FixedEffects
from autobias.models.joint.kind import Joint, JointObserved
from autobias.models.observed.kind import ObservedInformation
from autobias.models.partial.kind import Partial
from autobias.models.random_effects.kind import RandomEffects
from autobias.models.rows.kind import Rows, RowsWithVariances

register(
    Rows(),
    RowsWithVariances(),
    EstimatingEquations(),
    ObservedInformation(),
    Joint(),
    JointObserved(),
    Partial(),
    FixedEffects(),
    RandomEffects(),
)
