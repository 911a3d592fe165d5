"""What a regression adds to a fit's state, and how that is stored and restored."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.records import Missing, Record
from autobias.likelihood.describing import restored_support, support_record
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import Model, with_support
from autobias.regression import record as records
from autobias.regression.calls import Call
from autobias.regression.reading import Reading
from autobias.results.fit import Fit
from autobias.results.storing import Given, no_code


class Recorded(Fit):
    """The base of `RegressionFit`.

    Attributes:
        _read: The reading of the formula, unless the family is code that was not passed again.
        _of_mean: Which coefficients are the mean's.
    """

    _RECORD = "regression"

    x: dict[str, np.ndarray]
    y: np.ndarray
    weights: np.ndarray | None
    family: Any
    _read: Reading | Missing
    _call: Call
    _of_mean: np.ndarray
    _df_resid: float
    _stored: Record

    @property
    def _reading(self) -> Reading:
        no_code(self._read, "model")
        assert isinstance(self._read, Reading)
        return self._read

    @property
    def _kept(self) -> np.ndarray:
        return self._read.kept if isinstance(self._read, Reading) else self._problem["kept"]

    def _check_new_design(self, x: Any, weights: Any) -> None:
        if x is not None and not (isinstance(x, Mapping) and set(x) == set(self.x)):
            raise AutobiasError(
                f"For a regression, x is a design like fit.x: a dict of {listing(self.x)}. For "
                "other rows, fit those with fit.update(data=...), and give truth=fit.params."
            )
        if x is not None or weights is None:
            return
        reading, own = self._reading, self._reading.outcome.weights
        has_both = "trials" in self.x and self._call.weights is not None
        if has_both and (own is None or all(own == (self.x["trials"] > 0))):
            raise AutobiasError(
                "This fit's weights are its trials, which a simulation takes from it. Leave "
                'weights out; for other trials, give x=fit.x | {"trials": ...}.'
            )
        if isinstance(weights, str) or np.shape(weights) == reading.kept.shape:
            given = Origin(reading.origin.index, None, reading.table.column).labels(
                weights, "weights"
            )
            if lost := np.sum(pd.to_numeric(given[~reading.kept], errors="coerce") > 0):
                warn(f"Only the fit's rows are drawn. Others with a positive weight: {lost:,}.")

    @cached_property
    def _model_record(self) -> Record:
        """The family says the rest."""
        support = self.model.support
        is_inferred = self._reading.model.support is None
        return {"inferred_support": support_record(support if is_inferred else None)}

    def _record(self) -> Record:
        if isinstance(self._read, Missing):
            return super()._record() | {"regression": self._stored}
        own = records.regression_record(
            self._read, self._call, self._robust and self._robust.clusters
        )
        own |= {"of_mean": self._of_mean, "own_scale": self._own_scale, "df_resid": self._df_resid}
        return super()._record() | {"regression": own}

    def _restore_model(self, record: Record, given: Given) -> tuple[Model | Missing, Origin, bool]:
        own, problem = record["regression"], record["problem"]
        family = records.restored_family(own["family"], given.model)
        self._call = call = records.restored_call(own, problem, family, given.method, given.scope)
        self._of_mean, self._own_scale = own["of_mean"], own["own_scale"]
        self._df_resid, origin = own["df_resid"], call.data.origin(problem["kept"])
        public: dict[str, Any] = {name: problem[name] for name in ("x", "y", "weights")}
        public |= {name: own[name] for name in ("dropped", "aliased")}
        public |= {"formula": " ".join(call.formula.split()), "categories": list(own["labels"])}
        vars(self).update(public, family=None if isinstance(family, Missing) else family)
        if isinstance(family, Missing):
            self._read, self._stored = family, own
            return family, origin, False
        self._read = records.restored_reading(own, problem, call, self._layout.terms)
        self.x = self._read.x
        model, inferred = self._read.model, restored_support(record["model"]["inferred_support"])
        is_ours = given.model is None and not records.has_functions(own["family"])
        return with_support(model, model.support or inferred), origin, is_ours
