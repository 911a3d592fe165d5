"""What an estimator is given and returns, under the names by which users' own import them."""

from autobias.estimation.bound import BoundModel as Problem
from autobias.estimation.solution import Controls, Resamples, Solution, controls, solution

__all__ = ["Controls", "Problem", "Resamples", "Solution", "controls", "solution"]
