"""Linear classifiers, for two classes or more and any labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

import fbtn_core as fbtn
from fbtn_core.extend import Array, get_smooth, nonnegative, positive
from fbtn_sklearn.base import LinearEstimator, elastic_net, intercept_of, named_penalty


def _has_probabilities(classifier: _LinearClassifier) -> bool:
    return classifier.loss in ("logistic", "multinomial")


class _LinearClassifier(ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    loss = "logistic"
    loss_params: Mapping[str, Any] | None = None
    class_weight: Any

    def _penalty(self, total: float) -> fbtn.Proximable:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model: multinomial for the logistic loss, else each class against the rest."""
        X, y, weights, total = self._validated(X, y, sample_weight)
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
            total = float(weights.sum())
        if len(self.classes_) == 2:
            name, targets = "logistic" if _has_probabilities(self) else self.loss, [2 * codes - 1]
        elif _has_probabilities(self):
            name, targets = "multinomial", [codes]
        else:
            name = self.loss
            targets = [np.where(codes == k, 1, -1) for k in range(len(self.classes_))]
        starts = self._previous((X.shape[1], len(self.classes_) if len(self.classes_) > 2 else 1))
        results = []
        for k, target in enumerate(targets):
            f = get_smooth(name)(
                X,
                target.astype(X.dtype),
                sample_weight=weights,
                intercept=self.fit_intercept,
                **(self.loss_params or {}),
            )
            start = starts if starts is None or name == "multinomial" else starts[:, k]
            results.append(self._solve(f, self._penalty(total), start))
        self.coef_ = np.vstack([result.x.T for result in results])
        intercepts = np.hstack([intercept_of(result) for result in results]).astype(X.dtype)
        self.intercept_ = np.zeros(len(self.coef_), X.dtype) + intercepts
        self.solver_ = "fbtn"
        self.n_iter_ = np.array([max(1, *(result.iterations for result in results))])
        return self

    def decision_function(self, X: Any) -> Array:
        """A score per class; for two classes, that of the second alone."""
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _scores(self, X: Any) -> Array:
        scores = self._linear(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """The class with the highest score."""
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of each class's probability."""
        return log_softmax(self._scores(X), axis=1)

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        """Each class's probability, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X))


class SparseLogisticRegression(_LinearClassifier):
    """Logistic regression with an ℓ1 or elastic-net penalty, and an unpenalised intercept.

    Parameters
    ----------
    alpha : float, optional
        Minimise the mean loss plus alpha times the penalty, as ``Lasso`` does. It overrides `C`.
    C : float
        Minimise C times the summed loss plus the penalty, as ``LogisticRegression`` does.
        ``np.inf`` means no penalty.
    """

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
    ) -> None:
        self.alpha, self.C, self.l1_ratio = alpha, C, l1_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start

    def _penalty(self, total: float) -> fbtn.Proximable:
        if self.alpha is not None:
            weight = total * nonnegative("alpha", self.alpha)
        else:
            weight = 0.0 if np.inf == self.C else 1 / positive("C", self.C)
        return elastic_net(weight, self.l1_ratio)


class CompositeClassifier(_LinearClassifier):
    """Minimises the mean of any loss of Xw, plus alpha times any penalty of w.

    The parameters are those of `CompositeRegressor`. The loss is ``"logistic"``,
    ``"squared_hinge"``, or any other registered loss that takes the targets ±1.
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
    ) -> None:
        self.loss, self.loss_params, self.alpha = loss, loss_params, alpha
        self.penalty, self.penalty_params = penalty, penalty_params
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start

    def _penalty(self, total: float) -> fbtn.Proximable:
        return named_penalty(
            self.penalty, self.penalty_params, total * nonnegative("alpha", self.alpha)
        )
