"""Bias-reduced logistic regression as a scikit-learn classifier."""

from typing import Any

import numpy as np
from scipy.special import log_softmax

from autobias.core.errors import AutobiasError, rows_where, unknown, warn
from autobias.estimation.recipe import solve
from autobias.likelihood.columns import (
    checked_numbers,
    column_names,
    frame_column,
    is_frame,
    read_column,
    unwrapped,
)
from autobias.likelihood.data import check_finite, read_weights
from autobias.likelihood.labels import check_groups, shared_index
from autobias.likelihood.weights import FREQUENCY, SAMPLING, Weights
from autobias.regression.families.base import Outcome
from autobias.regression.families.binomial import Binomial
from autobias.regression.families.categorical import MOST_CATEGORIES, Multinomial
from autobias.regression.links import Linked, LinkLike
from autobias.regression.matrices import MOST_COLUMNS, independent_columns, jittered
from autobias.regression.structure import Structure
from autobias.results.fit import Fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        'The classifier needs scikit-learn 1.6 or later: pip install "autobias[sklearn]".'
    ) from error

__all__ = ["BiasReducedClassifier"]


def _padded_length(rows: int) -> int:
    """A round number of rows, so that predictions for a few more or fewer compile nothing."""
    step = max(256, 1 << max(rows.bit_length() - 3, 0))
    return -(-rows // step) * step


def _weights(sample_weight: Any, kind: str | None, rows: int) -> np.ndarray:
    if kind not in (None, FREQUENCY, SAMPLING):
        raise unknown("weight_kind", kind, [FREQUENCY, SAMPLING])
    if sample_weight is None:
        return np.ones(rows)
    weights = read_weights(Weights(sample_weight, kind or FREQUENCY), "sample_weight")
    if kind is None and np.any(weights % 1):
        raise AutobiasError(
            f"sample_weight is not whole in {rows_where(weights % 1)}, and the shrinkage depends "
            'on what it means. Give the classifier weight_kind="sampling" if only its ratios '
            'matter, or "frequency" if it counts rows.'
        )
    if len(weights) != rows:
        raise AutobiasError(f"sample_weight must hold {rows:,} weights; got {len(weights):,}.")
    return weights


def _features(X: Any) -> np.ndarray:
    """The matrix of features, in double precision whatever JAX's is."""
    if is_frame(X) and (names := column_names(X)):
        named = ((frame_column(X, j), f"Column {name!r} of X") for j, name in enumerate(names))
        matrix = np.column_stack([checked_numbers(*pair).floats() for pair in named])
    else:
        column = read_column(X, "X")
        if column.values.dtype.kind in "cO" and not column.holds_numbers:
            # For what is not even text, scikit-learn prescribes the type and words of the error.
            check_array([[0 if isinstance(v, str) else v for v in column.values.flat]], dtype=float)
        matrix = checked_numbers(column, "X").floats()
    check_finite(matrix, "X")
    return check_array(matrix, input_name="X")


def _classes(y: Any) -> np.ndarray:
    """The label of each row, in an array whose type scikit-learn knows."""
    y = frame_column(y, 0) if is_frame(y) and len(column_names(y)) == 1 else read_column(y, "y")
    if y.missing.any():
        raise AutobiasError(
            f"y is NaN or missing in {rows_where(y.missing)}. Give every row a class, or remove "
            "those rows."
        )
    labels = column_or_1d(y.labels(), warn=True)
    check_finite(labels, "y")
    if labels.dtype == object and y.levels is None:
        check_groups(list(dict.fromkeys(labels.tolist())), "y")
    check_classification_targets(labels)
    return labels


class BiasReducedClassifier(ClassifierMixin, BaseEstimator):
    """Firth's logistic regression, and its kin. More than two classes get a multinomial fit.

    Args:
        link: As for `autobias.families.Binomial`.
        method: As for `autobias.fit`. For two classes, "flic" and "flac" keep the mean predicted
            probability at the share of events, where "mean" overpredicts rare ones.
        fit_intercept: Whether to add a constant column.
        weight_kind: What a `sample_weight` is: "frequency" or "sampling". Whole numbers are
            frequencies unless this says otherwise.

    Attributes:
        classes_: The labels. With two, the model is of the second's probability.
        coef_: The slopes, `[1, features]`; 0 for a feature that is constant or aliased. With more
            classes there is a row for each, and that of the first is zero.
        intercept_: One for each row of `coef_`.
        coef_se_: The slopes' standard errors; NaN for a feature that was left out.
        intercept_se_: The intercept's.
    """

    def __init__(
        self,
        link: LinkLike = "logit",
        *,
        method: Any = "mean",
        fit_intercept: bool = True,
        weight_kind: str | None = None,
    ) -> None:
        self.link = link
        self.method = method
        self.fit_intercept = fit_intercept
        self.weight_kind = weight_kind

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._takes_many
        tags.input_tags.sparse = True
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
        outcome = Outcome(y, None if np.all(weights == 1) else weights, labels=labels)
        model = structure.model(outcome, {"beta": names})
        start, x = structure.start(outcome, {"beta": matrix}, False)
        stated = Weights(outcome.weights, self.weight_kind)
        fit = Fit(*solve(model, outcome.y, x, start, self.method, stated, None, None))
        if not fit.converged:
            raise AutobiasError(" ".join(fit.notes))
        for note in fit.notes:
            warn(note)
        return fit

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BiasReducedClassifier":
        """Fit the model."""
        shared_index(X, y, sample_weight)
        given = unwrapped(X)
        X = _features(given)
        validate_data(self, given if is_frame(given) else X, y, skip_check_array=True)
        y = _classes(y)
        check_consistent_length(X, y)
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
        weights = _weights(sample_weight, self.weight_kind, len(y))
        features = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        names = np.array(["(intercept)", *features])
        matrix = np.column_stack([np.full(len(y), float(self.fit_intercept)), X])
        counted = matrix[weights > 0]
        kept = independent_columns(counted, rounding=lambda: jittered(counted) - counted)
        if not kept[1:].all():
            aliased = ", ".join(names[1:][~kept[1:]])
            warn(f"Left out, as constant or a combination of other features: {aliased}.")
        fit = self._solve(matrix[:, kept], codes.astype(float), weights, list(names[kept]))
        logits = len(self.classes_) - 1
        coef = np.zeros((logits, len(kept)))
        se = np.full((logits, len(kept)), np.nan)
        coef[:, kept] = fit.coef.reshape(logits, -1)
        se[:, kept] = fit._flat_se.reshape(logits, -1)
        coef, se = (np.pad(part, ((int(logits > 1), 0), (0, 0))) for part in (coef, se))
        self.intercept_ = coef[:, 0]
        self.coef_ = coef[:, 1:]
        self.intercept_se_ = se[:, 0]
        self.coef_se_ = se[:, 1:]
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The log-probability of each class."""
        check_is_fitted(self)
        given = unwrapped(X)
        X = _features(given)
        validate_data(self, given if is_frame(given) else X, reset=False, skip_check_array=True)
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
