"""Each estimator beside scikit-learn's of the same name, at default settings on both sides."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import covariance, datasets, linear_model
from sklearn.preprocessing import scale

import fbtn_sklearn
from benchmarks import data

_REPEAT_SECONDS, _MOST_REPEATS = 1.0, 15
_NOTICEABLE = 0.01  # seconds

Load = Callable[[], data.Data]


def _bundled(load: Any) -> data.Data:
    X, y = load(return_X_y=True)
    return scale(X), y


def _classes(load: Load, count: int) -> data.Data:
    """Labels from as many noisy linear scores."""
    X, rng = load()[0], np.random.default_rng(1)
    scores = X @ (rng.standard_normal((X.shape[1], count)) * (rng.random((X.shape[1], 1)) < 0.2))
    scores -= scores.mean(axis=0)
    return X, (2 * scores / scores.std() + rng.gumbel(size=scores.shape)).argmax(axis=1)


def _tasks(load: Load, count: int) -> data.Data:
    X, rng = load()[0], np.random.default_rng(1)
    return X, X[:, :8] @ rng.standard_normal((8, count)) + rng.standard_normal((len(X), count))


def _rows(rows: int, columns: int) -> data.Data:
    X, y = data.gaussian(rows, columns, support=20)
    return np.ascontiguousarray(X), y


def _text(rows: int, vocabulary: int) -> data.Data:
    X, y = data.documents(rows, vocabulary, 80)
    return X.tocsr(), y


DIABETES, CANCER = (
    partial(_bundled, f) for f in (datasets.load_diabetes, datasets.load_breast_cancer)
)
DIGITS = partial(_bundled, datasets.load_digits)
TALL, MEDIUM, WIDE = (partial(_rows, *each) for each in ((50_000, 100), (2000, 200), (100, 3000)))
TEXT, SHORT_TEXT = partial(_text, 10_000, 30_000), partial(_text, 1000, 3000)

# The estimator, the name of the data, the data, and the arguments that set the problem.
CASES: list[tuple[str, str, Load, dict[str, Any]]] = [
    ("Lasso", "diabetes", DIABETES, {}),
    ("Lasso", "50,000 × 100", TALL, {"alpha": 0.1}),
    ("Lasso", "100 × 3,000", WIDE, {"alpha": 0.1}),
    ("Lasso", "text", TEXT, {"alpha": 1e-4}),
    ("ElasticNet", "2,000 × 200", MEDIUM, {"alpha": 0.01}),
    ("MultiTaskElasticNet", "100 × 3,000", partial(_tasks, WIDE, 5), {"alpha": 0.5}),
    ("LassoCV", "diabetes", DIABETES, {}),
    ("LassoCV", "2,000 × 200", MEDIUM, {}),
    ("LassoCV", "100 × 3,000", WIDE, {}),
    ("LassoCV", "short text", SHORT_TEXT, {}),
    ("ElasticNetCV", "50,000 × 100", TALL, {}),
    ("ElasticNetCV", "100 × 3,000", WIDE, {}),
    ("MultiTaskLassoCV", "diabetes", partial(_tasks, DIABETES, 4), {}),
    ("MultiTaskElasticNetCV", "2,000 × 200", partial(_tasks, MEDIUM, 4), {}),
    ("LogisticRegression", "cancer", CANCER, {}),
    ("LogisticRegression", "50,000 × 100", partial(_classes, TALL, 2), {}),
    ("LogisticRegression", "100 × 3,000", partial(_classes, WIDE, 2), {}),
    ("LogisticRegression", "text", TEXT, {}),
    ("LogisticRegression", "text, ℓ1", TEXT, {"l1_ratio": 1, "solver": "liblinear"}),
    ("LogisticRegression", "digits", DIGITS, {}),
    ("LogisticRegression", "50,000 × 100, 5 classes", partial(_classes, TALL, 5), {}),
    ("LogisticRegression", "text, 5 classes", partial(_classes, TEXT, 5), {}),
    ("LogisticRegression", "digits, ℓ1", DIGITS, {"l1_ratio": 1, "solver": "saga"}),
    ("LogisticRegressionCV", "cancer", CANCER, {}),
    ("LogisticRegressionCV", "2,000 × 200", partial(_classes, MEDIUM, 2), {}),
    ("LogisticRegressionCV", "digits", DIGITS, {}),
    ("HuberRegressor", "diabetes", DIABETES, {}),
    ("HuberRegressor", "50,000 × 100", TALL, {}),
    ("QuantileRegressor", "diabetes", DIABETES, {"alpha": 0.01}),
    ("QuantileRegressor", "2,000 × 200", MEDIUM, {"alpha": 0.01}),
    ("GraphicalLasso", "cancer", CANCER, {"alpha": 0.1}),
    ("GraphicalLassoCV", "diabetes", DIABETES, {}),
]


def seconds_of(fits: list[Callable[[], Any]]) -> list[float]:
    """The best of a few runs of each, taken in turn."""
    times: list[list[float]] = [[] for _ in fits]
    for _ in range(_MOST_REPEATS):
        for own, fit in zip(times, fits, strict=True):
            if sum(own) < _REPEAT_SECONDS:
                started = time.perf_counter()
                fit()
                own.append(time.perf_counter() - started)
    return [min(own) for own in times]


def report() -> None:
    print(
        "\n### estimators\n\n"
        "| estimator | data | FBTN | scikit-learn | ratio |\n|---|---|---|---|---|"
    )
    ratios, noticeable = [], []
    for name, label, load, arguments in CASES:
        X, y = load()
        theirs = getattr(linear_model, name, None) or getattr(covariance, name)
        models = getattr(fbtn_sklearn, name)(**arguments), theirs(**arguments)
        with warnings.catch_warnings(action="ignore"):
            own, other = seconds_of([partial(model.fit, X, y) for model in models])
        ratios.append(other / own)
        noticeable += [other / own] * (own > _NOTICEABLE)
        print(f"| {name} | {label} | {own:.3g} | {other:.3g} | {other / own:.2g} |", flush=True)
    print(
        f"\nGeometric mean {np.exp(np.log(ratios).mean()):.2f}; the worst of the fits above 10 ms "
        f"{min(noticeable):.2f}. The targets are 2 and 0.5."
    )
