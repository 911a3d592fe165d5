"""The kinds of model, one to a folder. Each `__init__.py` implements `estimation/kind.py`."""

from autobias.estimation.kind import register
from autobias.models.equations import EstimatingEquations
from autobias.models.fixed_effects import FixedEffects, WrittenOut
from autobias.models.joint import Joint, JointObserved
from autobias.models.observed import ObservedInformation
from autobias.models.partial import Partial
from autobias.models.random_effects import RandomEffects
from autobias.models.rows import Rows, RowsWithVariances

register(
    Rows(),
    RowsWithVariances(),
    EstimatingEquations(),
    ObservedInformation(),
    Joint(),
    JointObserved(),
    Partial(),
    FixedEffects(),
    WrittenOut(),
    RandomEffects(),
)
