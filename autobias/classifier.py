"""Bias-reduced logistic regression as a scikit-learn classifier."""

from typing import Any

import numpy as np
from scipy.special import log_softmax

from autobias.core.errors import AutobiasError, warn
from autobias.estimation.recipe import solve
from autobias.regression.families.binomial import Binomial
from autobias.regression.families.categorical import MOST_CATEGORIES, Multinomial
from autobias.regression.links import Linked, LinkLike
from autobias.regression.matrices import MOST_COLUMNS, independent_columns
from autobias.regression.response import Outcome
from autobias.regression.structure import Structure
from autobias.results.fit import Fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'The classifier needs scikit-learn 1.6 or later: pip install "autobias[sklearn]".'
    ) from error

__all__ = ["BiasReducedClassifier"]


def _padded_length(rows: int) -> int:
    """A round number of rows, so that the folds of a cross-validation share one compilation."""
    step = max(256, 1 << max(rows.bit_length() - 3, 0))
    return -(-rows // step) * step


def _frequencies(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,) or (weights < 0).any() or not weights.any():
        raise AutobiasError(
            f"sample_weight must hold {rows:,} frequencies, none negative and not all zero."
        )
    return weights


class BiasReducedClassifier(ClassifierMixin, BaseEstimator):
    """Firth's logistic regression, and its kin. More than two classes get a multinomial fit.

    Args:
        link: As for `autobias.families.Binomial`.
        method: As for `autobias.fit`. For two classes, "flic" and "flac" keep the mean predicted
            probability at the share of events, where "mean" overpredicts rare ones.
        fit_intercept: Whether to add a constant column.

    Attributes:
        classes_: The labels. With two, the model is of the second's probability.
        coef_: The slopes, `[1, features]`; 0 for a feature that is constant or aliased. With more
            classes there is a row for each, and that of the first is zero.
        intercept_: One for each row of `coef_`.
        coef_se_: The slopes' standard errors; NaN for a feature that was left out.
        intercept_se_: The intercept's.
    """

    def __init__(
        self, link: LinkLike = "logit", *, method: Any = "mean", fit_intercept: bool = True
    ) -> None:
        self.link = link
        self.method = method
        self.fit_intercept = fit_intercept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._takes_many
        return tags

    @property
    def _takes_many(self) -> bool:
        return self.link == "logit" and not (
            isinstance(self.method, str) and self.method in ("flic", "flac")
        )

    def _solve(self, matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, names: Any) -> Fit:
        labels = list(range(len(self.classes_))) if len(self.classes_) > 2 else []
        family = Multinomial() if labels else Binomial(self.link)
        structure = Structure(family, family._blocks(1, labels))
        rows = np.arange(_padded_length(len(y)))
        outcome = Outcome(y[rows % len(y)], np.pad(weights, (0, len(rows) - len(y))), labels=labels)
        model = structure.model(outcome, {"beta": names})
        start, x = structure.start(outcome, {"beta": matrix[rows % len(y)]}, False)
        fit = Fit(*solve(model, outcome.y, x, start, self.method, outcome.weights, None, None))
        if not fit.converged:
            raise AutobiasError(" ".join(fit.notes))
        for note in fit.notes:
            warn(note)
        return fit

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BiasReducedClassifier":
        """Fit the model. `sample_weight` holds frequencies."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2 and not self._takes_many:
            raise AutobiasError(
                "Only binary classification is supported by this link or method. For more classes, "
                'use the logit link and method="mean", or wrap this in OneVsRestClassifier.'
            )
        if len(self.classes_) > MOST_CATEGORIES:
            raise AutobiasError(f"y has more than {MOST_CATEGORIES} classes. Merge some.")
        if len(self.classes_) < 2:
            raise AutobiasError("y holds only one class. Give examples of both.")
        if X.shape[1] > MOST_COLUMNS:
            raise AutobiasError(f"X has more than {MOST_COLUMNS:,} features. Select some first.")
        weights = _frequencies(sample_weight, len(y))
        features = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        names = np.array(["(intercept)", *features])
        matrix = np.column_stack([np.full(len(y), float(self.fit_intercept)), X])
        kept = independent_columns(matrix[weights > 0])
        if not kept[1:].all():
            aliased = ", ".join(names[1:][~kept[1:]])
            warn(f"Left out, as constant or a combination of other features: {aliased}.")
        fit = self._solve(matrix[:, kept], codes.astype(float), weights, list(names[kept]))
        logits = len(self.classes_) - 1
        coef = np.zeros((logits, len(kept)))
        se = np.full((logits, len(kept)), np.nan)
        coef[:, kept] = fit.coef.reshape(logits, -1)
        se[:, kept] = fit._flat_se.reshape(logits, -1)
        coef, se = (np.pad(own, ((int(logits > 1), 0), (0, 0))) for own in (coef, se))
        self.intercept_ = coef[:, 0]
        self.coef_ = coef[:, 1:]
        self.intercept_se_ = se[:, 0]
        self.coef_se_ = se[:, 1:]
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The log-probability of each class."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        if len(self.classes_) > 2:
            return log_softmax(X @ self.coef_.T + self.intercept_, axis=1)
        eta = X @ self.coef_[0] + self.intercept_[0]
        mean = Linked(Binomial(self.link)._link, np.resize(eta, _padded_length(len(eta))))
        log = np.column_stack([mean.log_complement, mean.log])[: len(eta)]
        if np.isnan(log).any():
            raise AutobiasError(
                f"The {self.link} link gives some rows a probability outside 0 to 1. Use a link "
                'that cannot, such as "logit".'
            )
        return log

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class; or with more classes, of each against the first."""
        log = self.predict_log_proba(X)
        return log[:, 1] - log[:, 0] if log.shape[1] == 2 else log - log[:, :1]

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
