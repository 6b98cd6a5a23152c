"""Linear classifiers, for two classes or more and any labels."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm, nonnegative, positive
from fbtn_sklearn.base import Fits, LinearEstimator, keep
from fbtn_sklearn.columns import checked_factors
from fbtn_sklearn.composite import AnyPenalty
from fbtn_sklearn.penalties import by_rows, elastic_net
from fbtn_sklearn.samples import Samples, validated


def _has_probabilities(classifier: LinearClassifier) -> bool:
    return classifier.loss in ("logistic", "multinomial")


class LinearClassifier(ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    """Multinomial for the logistic loss, else each class against the rest."""

    loss = "logistic"
    loss_params: Mapping[str, Any] | None = None
    class_weight: Any

    def _samples(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Samples:
        """With each class's number as its target, and the class weights in the weights."""
        X, y, weights, offset, _ = validated(self, X, y, sample_weight, offset)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}; at least two are needed")
        if self.class_weight == "balanced" and weights is not None:
            for label in self.classes_[np.bincount(codes, weights) == 0]:
                raise ValueError(
                    f'class_weight="balanced" cannot balance the class {label}: sample_weight is '
                    "zero for all its samples. Drop those samples, or give class_weight as a dict"
                )
        if self.class_weight is not None:
            extra = {} if weights is None else {"sample_weight": weights}
            per_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y, **extra)
            weights = per_class[codes] * (1.0 if weights is None else weights)
        return Samples(X, codes, weights, offset)

    def _targets(self, data: Samples) -> Array:
        return self.classes_[data.y]

    def _score_with(self, scorer: Any, test: Samples, keywords: Mapping[str, Any]) -> float:
        """A metric infers the classes from y, and may ask which label is the positive one."""
        if not isinstance(self.scoring, str):
            return super()._score_with(scorer, test, keywords)
        given = test._replace(weights=keywords.get("sample_weight"))
        if (whole := with_every_class(given, len(self.classes_))) is not given:
            keywords = {**keywords, "sample_weight": whole.weights}
        numbered = copy.copy(self)
        numbered.classes_ = np.arange(len(self.classes_))
        return scorer(numbered, whole.X, whole.y, **keywords)

    def _losses(self, data: Samples) -> list[SmoothTerm]:
        count, data = len(self.classes_), with_every_class(data, len(self.classes_))
        if count > 2 and _has_probabilities(self):
            return [data.loss("multinomial", self.fit_intercept, self.loss_params)]
        name = "logistic" if _has_probabilities(self) else self.loss
        signs = [np.where(data.y == k, 1, -1).astype(data.X.dtype) for k in range(count)]
        return [
            data._replace(y=y).loss(name, self.fit_intercept, self.loss_params)
            for y in signs[count == 2 :]
        ]

    def _is_matrix(self, data: Samples) -> bool:
        return len(self.classes_) > 2 and _has_probabilities(self)

    def _net(self, data: Samples, weight: float, l1_ratio: Any) -> fbtn.Proximable:
        factors = checked_factors(self.weights, data.X.shape[1], "features")
        return elastic_net(weight, l1_ratio, False, by_rows(factors, self._is_matrix(data)))

    def _store(self, fit: Fits, data: Samples) -> None:
        self.coef_, self.intercept_, self.solver_ = fit.coef, fit.intercept, "fbtn"
        self.n_iter_ = np.minimum(fit.iterations.max(keepdims=True), self.max_iter)

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        """A score per class; for two classes, that of the second alone."""
        scores = self._linear(X, offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The class with the highest score."""
        best = by_class(self._linear(X, offset)).argmax(axis=1)
        return self.classes_[best]

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any, offset: Any = None) -> Array:
        """The logarithm of each class's probability."""
        return log_softmax(by_class(self._linear(X, offset)), axis=1)

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        """Each class's probability, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X, offset))


def by_class(scores: Array) -> Array:
    """With a zero for the first of two classes, along the last axis."""
    return np.concatenate([0 * scores, scores], -1) if scores.shape[-1] == 1 else scores


def with_every_class(data: Samples, count: int) -> Samples:
    """A fold gets a sample of no weight for each class that it lacks."""
    missing, size = np.flatnonzero(np.bincount(data.y, minlength=count) == 0), len(data.y)
    if not len(missing):
        return data
    weights = np.r_[np.ones(size) if data.weights is None else data.weights, 0 * missing]
    longer = data.by_rows().rows(np.r_[np.arange(size), 0 * missing])
    return longer._replace(y=np.r_[data.y, missing], weights=weights)


def weight_of(C: Any) -> float:
    """Of the penalty, beside a summed loss."""
    return 0.0 if np.inf == C else 1 / positive("C", C)


class SparseLogisticRegression(LinearClassifier):
    """Logistic regression with an ℓ1 or elastic-net penalty, and an unpenalised intercept.

    Parameters
    ----------
    alpha : float, optional
        Minimise the mean loss plus alpha times the penalty, as ``Lasso`` does. It overrides `C`.
    C : float
        Minimise C times the summed loss plus the penalty, as ``LogisticRegression`` does.
        ``np.inf`` means no penalty.
    weights, standardize
        As for `Lasso`.
    """

    alpha: float | None

    def __init__(
        self,
        alpha: float | None = None,
        *,
        C: float = 1.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = False,
        weights: Any = None,
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        data = self._samples(X, y, sample_weight)
        by_C = self.alpha is None
        self._fit(
            data, weight_of(self.C) if by_C else data.total * nonnegative("alpha", self.alpha)
        )
        return self

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        return self._net(data, value, self.l1_ratio)


class AnyClassifier(AnyPenalty, LinearClassifier):
    pass


class CompositeClassifier(AnyClassifier):
    """Minimises the mean of any loss of Xw, plus alpha times any penalty of w.

    The parameters are those of `CompositeRegressor`. The loss is ``"logistic"``,
    ``"squared_hinge"``, or any other registered loss that takes the targets ±1. With more than
    two classes the first is multinomial, and the others set each class against the rest.
    """

    def __init__(
        self,
        loss: str = "logistic",
        penalty: str | fbtn.Proximable = "l1",
        alpha: float = 0.01,
        *,
        loss_params: Mapping[str, Any] | None = None,
        penalty_params: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = False,
        l1_ratio: Any = 1.0,
        weights: Any = None,
        standardize: bool = False,
        relax: Any = 0.0,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. `offset` is added to the scores."""
        self._fit(self._samples(X, y, sample_weight, offset), nonnegative("alpha", self.alpha))
        return self
