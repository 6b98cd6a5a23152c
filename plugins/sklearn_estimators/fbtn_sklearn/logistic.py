"""Stand-ins for scikit-learn's LogisticRegression and LogisticRegressionCV.

``solver``, ``dual``, ``intercept_scaling`` and ``random_state`` choose and steer an algorithm
there. Here they are accepted and have no effect; the intercept is never penalised.
"""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array, SmoothTerm, Solver
from fbtn_sklearn.base import Fits, Tick, keep
from fbtn_sklearn.classifiers import LinearClassifier, by_class, weight_of
from fbtn_sklearn.ridge_logistic import RidgeLogistic
from fbtn_sklearn.samples import Samples
from fbtn_sklearn.selection import Curve, PathCV, Trial

_RATIOS = {"l1": 1.0, "l2": 0.0}
_STRICTER = 0.25  # than scikit-learn's bound on the gradient of the mean loss, which is tol
_STRICTER_STILL = 0.1  # for L-BFGS, whose last step does not go as far beyond it as Newton's
_LOOSE = 1e-6  # a smaller tol repays Newton's method
_STEPS_PER_ITERATION, _MOST_STEPS = 3, 300  # of L-BFGS: in max_iter, and before Newton takes over
_DECADES = 4  # an automatic grid of C reaches this far on either side of 1
_DEFAULT_COUNT = 10  # of its values


def _reciprocal(values: Any) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(values, float)


class _Logistic(LinearClassifier):
    """The values of its paths are those of C."""

    penalty: str | None
    l1_ratio: Any

    def _penalty(self, data: Samples, value: float) -> fbtn.Proximable:
        if self.penalty not in ("deprecated", "elasticnet", None, *_RATIOS):
            raise ValueError(f'penalty must be "l1", "l2", "elasticnet" or None: {self.penalty!r}')
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError('penalty="elasticnet" needs an l1_ratio between 0 and 1')
        return self._net(data, 0.0 if self.penalty is None else weight_of(value), self._ratio)

    @property
    def _ratio(self) -> Any:
        return _RATIOS.get(self.penalty or "", self.l1_ratio or 0.0)

    def _penalised_path(
        self, data: Samples, values: Sequence[float], start: Array | None, tick: Tick | None
    ) -> Fits:
        """A plain ridge at a loose tol takes quasi-Newton steps, for as long as those get there."""
        self._penalty(data, values[0])  # it checks the arguments
        is_plain = self.penalty is not None and not self._ratio and self.weights is None
        is_local = isinstance(data.X, np.ndarray) or scipy.sparse.issparse(data.X)
        is_loose = extend.nonnegative("tol", self.tol) >= _LOOSE and np.max(values) < np.inf
        if not (is_plain and is_local and is_loose) or (self.verbose and tick is None):
            return super()._penalised_path(data, values, start, tick)
        classes, fits = len(self.classes_), []
        if start is not None and start.shape != (classes - (classes == 2), data.X.shape[1]):
            start = None
        most = _STEPS_PER_ITERATION * extend.whole_number("max_iter", self.max_iter)
        bound = _STRICTER_STILL * self.tol * data.total
        with np.errstate(all="ignore"):
            method = RidgeLogistic(data, classes, self.fit_intercept, start)
            for C in values:
                fit = method.fit(weight_of(C), bound, min(most, _MOST_STEPS))
                if not fit.is_level:
                    break
                iterations = [-(-fit.steps // _STEPS_PER_ITERATION)]
                coef, intercept = (each.astype(data.X.dtype) for each in fit[:2])
                fits.append(Fits(*(np.array([e]) for e in (coef, intercept, [np.nan], iterations))))
                if tick is not None:
                    tick(1)
        if rest := values[len(fits) :]:
            fits.append(
                super()._penalised_path(data, rest, fits[-1].coef[0] if fits else start, tick)
            )
        return Fits(*map(np.concatenate, zip(*fits, strict=True)))

    def _solver(self, f: SmoothTerm, start: Array | None, data: Samples, rows: bool) -> Solver:
        gradient_tol = _STRICTER * extend.nonnegative("tol", self.tol) * data.total
        limits = self._limits(f.precision)
        return Solver(f, None, start, progress=rows, gradient_tol=gradient_tol, **limits)

    def _store(self, fit: Fits, data: Samples) -> None:
        super()._store(fit, data)
        if len(fit.coef) > 1 and (self.penalty is None or np.inf == getattr(self, "_C", 1.0)):
            self.coef_ = fit.coef - fit.coef.mean(axis=0)  # the least of the equally good

    def sparsify(self) -> Self:
        """Store ``coef_`` as a sparse matrix."""
        check_is_fitted(self, "coef_")
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store ``coef_`` as an array again."""
        check_is_fitted(self, "coef_")
        self.coef_ = self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_
        return self


class LogisticRegression(_Logistic):
    """Minimises C times the summed logistic or multinomial loss, plus an elastic net.

    That is l1_ratio ‖w‖₁ + (1 - l1_ratio) ‖w‖²/2, unless `penalty` says ``"l1"``, ``"l2"`` or None.
    `alpha` is 1 / C, as in scikit-learn 1.10. `weights` and `standardize` are as for `Lasso`.
    """

    alpha: float | None = None

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        alpha: float | None = None,
        weights: Any = None,
        standardize: bool = False,
    ) -> None:
        keep(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model."""
        ratio = self.l1_ratio
        if ratio and ratio != _RATIOS.get(self.penalty or "", ratio):
            warnings.warn(f"penalty={self.penalty!r} overrides l1_ratio={ratio}", stacklevel=2)
        if self.penalty is None and self._C not in (1, np.inf):
            warnings.warn(f"penalty=None overrides C={self._C}", stacklevel=2)
        self._fit(self._samples(X, y, sample_weight), self._C)
        return self

    @property
    def _C(self) -> Any:
        C = 1.0 if isinstance(self.C, str) and self.C == "deprecated" else self.C
        if self.alpha is None or (self.alpha == 1 and C != 1):
            return C
        if C != 1:
            raise ValueError("You must set either 'alpha' or 'C', but not both.")
        return float(_reciprocal(extend.nonnegative("alpha", self.alpha)))


class LogisticRegressionCV(_Logistic, PathCV):
    """`LogisticRegression`, with C and l1_ratio chosen by stratified cross-validation.

    Parameters
    ----------
    Cs : int or list
        The values to try, or how many to space from 1e-4 to 1e4.
    alphas : int or list, optional
        The same for 1 / C, as in scikit-learn 1.10. The attributes then have its forms too.
    rule : {"min", "1se"}
        The C with the best mean score, or the least within one standard error of that.
    scoring : str or callable
        By default the accuracy.
    refit : bool
        If False, the best fits of the folds are averaged.
    use_legacy_attributes : bool
        If False, ``scores_`` and ``coefs_paths_`` are arrays by fold, ratio and C; else dicts.
    """

    __metadata_request__score: ClassVar[dict[str, Any]] = {"sample_weight": UNUSED}  # the scorer's
    alphas: Any = None
    C_: Any
    l1_ratio_: Any

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = "warn",
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = "warn",
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: Any = "warn",
        alphas: Any = None,
        weights: Any = None,
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        keep(self, locals())

    def _scorer(self) -> Any:
        return check_scoring(self, "accuracy" if self.scoring in (None, "warn") else self.scoring)

    def _scored(self, fits: Fits, test: Samples, keywords: Any) -> Array:
        if self.scoring not in (None, "warn", "accuracy"):
            return super()._scored(fits, test, keywords)
        right = by_class(fits.predictions(test)).argmax(axis=2) == test.y
        return np.average(right, axis=1, weights=keywords.get("sample_weight"))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose C, then fit all the data. `params` is metadata for the splitter and the scorer."""
        data, routed = (
            self._samples(X, y, sample_weight),
            self._routed("fit", sample_weight, params),
        )
        self.Cs_ = self._listed_Cs()
        self.alphas_ = _reciprocal(self.Cs_)
        ratios = self._ratios()
        trials = [Trial(self._with(l1_ratio=ratio), self.Cs_) for ratio in ratios]
        losses, by_fold = self._cross_validate(data, trials, routed, keeps=True)
        scores = -losses.transpose(2, 0, 1)
        fits = Fits(*(np.array([[each[k] for each in fold] for fold in by_fold]) for k in range(4)))
        ratio = int(scores.sum(axis=0).max(axis=1).argmax())
        curve = Curve(("C", "score"), self.Cs_, -losses[ratio], 0.0)
        k = self._by_rule(curve, losses[ratio], self.alphas_)
        path = trials[ratio].model._path(data, self.Cs_.tolist(), None, lambda fits: None)
        if self.refit:
            chosen: Any = ratios[ratio], self.Cs_[k], self.alphas_[k]
            self._store(path.at(k), data)
        else:
            best = np.unravel_index(
                scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:]
            )
            self._store(
                Fits(*(each[range(len(scores)), *best].mean(axis=0) for each in fits)), data
            )
            C, alpha = (np.mean(each[best[1]]) for each in (self.Cs_, self.alphas_))
            C, alpha = (C, _reciprocal(C)) if self.alphas is None else (_reciprocal(alpha), alpha)
            chosen = np.mean(np.take(ratios, best[0])), C, alpha
        self.l1_ratios_, (self.l1_ratio_, self.C_, self.alpha_) = (
            np.array(ratios),
            map(float, chosen),
        )
        self._curve = self._curve._replace(chosen=self.C_)
        self._keep_path(path, self.Cs_)
        self._keep_paths(fits, scores)
        return self

    def _listed_Cs(self) -> Array:
        is_default = isinstance(self.Cs, str) or np.array_equal(self.Cs, _DEFAULT_COUNT)
        by_alpha = self.alphas is not None and (
            is_default or not np.array_equal(self.alphas, _DEFAULT_COUNT)
        )
        same_count = np.array_equal(self.Cs, self.alphas) and isinstance(self.Cs, numbers.Integral)
        if by_alpha and not (is_default or same_count):
            raise ValueError("You must set either 'alphas' or 'Cs', but not both.")
        name, given = (
            ("alphas", self.alphas)
            if by_alpha
            else ("Cs", _DEFAULT_COUNT if is_default else self.Cs)
        )
        if isinstance(given, numbers.Integral):
            return np.logspace(-_DECADES, _DECADES, extend.whole_number(name, given, 1))
        values = np.atleast_1d(extend.weights(name, given, infinite=not by_alpha))
        return _reciprocal(values) if by_alpha else values

    def _ratios(self) -> list[float]:
        given = None if isinstance(self.l1_ratios, str) else self.l1_ratios
        if self.penalty in _RATIOS or given is None:
            if self.penalty == "elasticnet":
                raise ValueError('penalty="elasticnet" needs a list of l1_ratios')
            return [_RATIOS.get(self.penalty or "", 0.0)]
        return np.ravel(extend.weights("l1_ratios", given)).tolist()

    def _keep_paths(self, fits: Fits, scores: Array) -> None:
        """From arrays by fold, ratio and C."""
        paths = np.concatenate([fits.coef, *[fits.intercept[..., None]] * self.fit_intercept], -1)
        self.coefs_paths_: Any = paths
        self.scores_: Any = scores
        self.n_iter_ = fits.iterations.max(axis=-1)
        legacy_form = self.use_legacy_attributes
        if legacy_form in (False, "deprecated") or (
            legacy_form == "warn" and self.alphas is not None
        ):
            return
        listed = not isinstance(self.l1_ratios, str | None)

        def legacy(array: Array) -> Array:
            return array.swapaxes(1, 2) if listed else array[:, 0]

        labels = self.classes_[-len(self.coef_) :].tolist()
        self.coefs_paths_ = {label: legacy(paths[..., k, :]) for k, label in enumerate(labels)}
        self.scores_, self.n_iter_ = (
            dict.fromkeys(labels, legacy(scores)),
            legacy(self.n_iter_)[None],
        )
        self.C_, self.l1_ratio_ = (np.full(len(labels), each) for each in (self.C_, self.l1_ratio_))

    def score(self, X: Any, y: Any, *, sample_weight: Any = None, **score_params: Any) -> float:
        """By `scoring`."""
        return self._scorer()(self, X, y, **self._routed("score", sample_weight, score_params)[1])
