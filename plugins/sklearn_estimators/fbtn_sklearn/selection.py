"""The cross-validation engine: folds, their paths in parallel, the choice of a value, its plot."""

from __future__ import annotations

import copy
import importlib
import numbers
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_sklearn.base import Estimator, Fits, LinearEstimator, Tick, checked_shares
from fbtn_sklearn.penalties import largest_weight
from fbtn_sklearn.samples import Samples

_QUICK_FIT = 5e-3  # seconds
_BAR_WIDTH = 30
_NAMED = 10  # coefficients in a legend

T = TypeVar("T")
Fold = tuple[Array, Array]


class Curve(NamedTuple):
    """What `plot_validation_curve` draws."""

    names: tuple[str, str]  # of the values, and of the measure
    values: Array
    measures: Array  # by value and fold
    chosen: float

    @property
    def errors(self) -> Array:
        """The standard error of each mean over the folds."""
        folds = self.measures.shape[1]
        return self.measures.std(axis=1) / np.sqrt(max(folds - 1, 1))


class CrossValidated(Estimator):
    cv: Any
    n_jobs: int | None
    scoring: Any = None
    rule = "min"
    _curve: Curve

    def _by_rule(self, curve: Curve, losses: Array, strengths: Array | None = None) -> int:
        """The place of the chosen value. `strengths` are the alphas, if the values are not."""
        if self.rule not in ("min", "1se"):
            raise ValueError(f'rule must be "min" or "1se", not {self.rule!r}')
        alphas = curve.values if strengths is None else strengths
        means = np.nan_to_num(losses.mean(axis=1), nan=np.inf)
        best = int(means.argmin())
        near = ~(means > means[best] + np.nan_to_num(curve.errors[best]))
        sparsest = int(np.where(near, alphas, -np.inf).argmax())
        self.alpha_min_, self.alpha_1se_ = float(alphas[best]), float(alphas[sparsest])
        chosen = best if self.rule == "min" else sparsest
        self._curve = curve._replace(chosen=float(curve.values[chosen]))
        return chosen

    def _splitter(self, y: Any = None) -> Any:
        return check_cv(self.cv, y, classifier=is_classifier(self))

    def _scorer(self) -> Any:
        """None for the estimator's own measure."""
        return None if self.scoring is None else check_scoring(self, self.scoring)

    def get_metadata_routing(self) -> Any:
        """Metadata goes to the splitter and the scorer, as they request it."""
        scores = (
            MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        )
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(
            splitter=check_cv(self.cv if hasattr(self.cv, "split") else None),
            method_mapping=MethodMapping().add(caller="fit", callee="split"),
        )
        return router.add(scorer=self._scorer(), method_mapping=scores)

    def _routed(self, method: str, weights: Any, params: Mapping[str, Any]) -> tuple[Any, Any]:
        """The keywords of the splitter, and those of the scorer."""
        given = {} if weights is None else {"sample_weight": np.asarray(weights)}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, method, **given, **params)
            return routed["splitter"].get("split", {}), routed["scorer"]["score"]
        if params:
            raise ValueError(
                f"{method} got {sorted(params)}. Such metadata is only supported if "
                "enable_metadata_routing=True; see sklearn.set_config"
            )
        return {}, given

    def _each_fold(self, work: Callable[[Fold, Tick], T], folds: list[Fold], fits: int) -> list[T]:
        """Where a fold has that many `fits`."""
        tick = progress_bar(type(self).__name__, fits * len(folds), self.verbose)
        started, first = time.perf_counter(), work(folds[0], tick)
        # Quick solves are mostly Python, where threads only get in each other's way.
        quick = time.perf_counter() - started < _QUICK_FIT * fits
        run = Parallel(n_jobs=1 if quick else self.n_jobs, require="sharedmem")
        return [first, *run(delayed(work)(fold, tick) for fold in folds[1:])]

    def plot_validation_curve(self, ax: Any = None) -> Any:
        """Draw the mean over the folds with its standard error, and mark the value chosen.

        With several values of ``l1_ratio``, that for the best. Returns matplotlib's axes.
        """
        check_is_fitted(self, "_curve")
        ax = _axes(ax)
        curve, (name, measure) = self._curve, self._curve.names
        mean = curve.measures.mean(axis=1)
        (line,) = ax.plot(curve.values, mean, marker=".", label="mean over the folds")
        ends = mean - curve.errors, mean + curve.errors
        ax.fill_between(
            curve.values, *ends, color=line.get_color(), alpha=0.2, label="standard error"
        )
        ax.axvline(curve.chosen, color="0.3", linestyle="--", label=f"{name} = {curve.chosen:.3g}")
        ax.set(xscale="log", xlabel=name, ylabel=measure)
        ax.legend()
        return ax


class Trial(NamedTuple):
    """A path to cross-validate: an estimator with the other settings, and the values."""

    model: PathCV
    values: Array


class PathCV(CrossValidated, LinearEstimator):
    alphas: Any
    eps: float
    _measure = "mean squared error"
    _exact_folds = False

    def _grid(self, data: Samples, alphas: Any) -> Array:
        return alpha_grid(self, data, alphas, self.eps)

    def _held_out(self, fits: Fits, train: Samples, test: Samples) -> Array:
        """The mean loss for each value."""
        errors = fits.predictions(test) - test.y.reshape(len(test.y), -1)
        weights = np.ones(len(test.y)) if test.weights is None else test.weights
        return np.einsum("vso,vso,s->v", errors, errors, weights) / (test.total * errors.shape[2])

    def _scored(self, fits: Fits, test: Samples, keywords: Mapping[str, Any]) -> Array:
        scorer, model, scores = self._scorer(), copy.copy(self), []
        model.__dict__.pop("feature_names_in_", None)
        for fit in zip(*fits, strict=True):
            model._store(Fits(*fit), test)
            scores.append(model._score_with(scorer, test, keywords))
        return np.array(scores)

    def _cross_validate(
        self, data: Samples, trials: Sequence[Trial], routed: tuple[Any, Any], keeps: bool = False
    ) -> tuple[Array, list[list[Fits]]]:
        """Losses by trial and share in `relax`, value and fold; the fits, if it `keeps` them."""
        splitting, scoring = routed
        if self._scorer() is not None and data.offset is not None:
            raise ValueError("a scorer cannot be given the offset; leave scoring at None")
        rows, y = data.by_rows(), self._targets(data)
        folds = list(self._splitter(y).split(data.X, y, **splitting))
        _check_fold_weights(folds, data.weights)

        def work(fold: Fold, tick: Tick) -> tuple[list[Array], list[Fits]]:
            (train, test), losses, kept = map(rows.rows, fold), [], []
            for model, values in trials:
                in_fold = model._with(_only_compares=not self._exact_folds)
                cut = {name: _rows(each, fold[1], len(y)) for name, each in scoring.items()}
                for fits in in_fold._paths(train, values.tolist(), None, tick):
                    kept += [fits] * keeps
                    if self._scorer() is None:
                        losses.append(model._held_out(fits, train, test))
                    else:
                        losses.append(-model._scored(fits, test, cut))
            return losses, kept

        outcomes = self._each_fold(work, folds, sum(len(trial.values) for trial in trials))
        return np.stack([each[0] for each in outcomes], axis=-1), [each[1] for each in outcomes]

    def _select(self, data: Samples, alphas: Any, routed: tuple[Any, Any]) -> tuple[Array, Array]:
        """Choose alpha, and any l1_ratio and share of `relax`, and fit all the data with them.

        Returns the grid for each ratio, and the losses by ratio, share, alpha and fold.
        """
        ratios = np.ravel(getattr(self, "l1_ratio", 1.0)).tolist()
        models = [self._with(l1_ratio=ratio) for ratio in ratios]
        trials = [Trial(model, model._grid(data, alphas)) for model in models]
        losses, shares = self._cross_validate(data, trials, routed)[0], checked_shares(self.relax)
        means = np.nan_to_num(losses.mean(axis=2), nan=np.inf).min(axis=1)
        best, scored = int(means.argmin()), self._scorer() is not None
        (model, values), share = trials[best // len(shares)], shares[best % len(shares)]
        names = "alpha", "score" if scored else self._measure
        k = self._by_rule(
            Curve(names, values, losses[best] * (-1 if scored else 1), 0.0), losses[best]
        )
        self.alpha_, model = float(values[k]), model._with(relax=share)
        for name, chosen in (("l1_ratio", ratios[best // len(shares)]), ("relax", share)):
            if name in vars(self):
                setattr(self, f"{name}_", chosen)
        path = model._path(data, values.tolist(), None, lambda fits: None)
        self._store(model._final(data, path.at(k), self.alpha_), data)
        self._keep_path(path, values)
        grids = np.array([trial.values for trial in trials])
        return grids, losses.reshape(len(ratios), len(shares), *losses.shape[1:])

    def _final(self, data: Samples, on_path: Fits, alpha: float) -> Fits:
        return on_path

    def _keep_path(self, path: Fits, values: Array) -> None:
        self._path_values = values
        self.coef_path_ = np.moveaxis(path.coef, 0, -1).reshape(*self.coef_.shape, -1)
        shape = self.coef_.shape[:-1]
        self.intercept_path_ = np.moveaxis(path.intercept, 0, -1).reshape(*shape, -1)

    def plot_coefficient_path(self, ax: Any = None) -> Any:
        """Draw each coefficient against the penalty, and mark the value chosen.

        The legend names the features with the largest. Returns matplotlib's axes.
        """
        check_is_fitted(self, "coef_path_")
        ax, features, name = _axes(ax), self.n_features_in_, self._curve.names[0]
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(features)])
        table = self.coef_path_.reshape(-1, features, len(self._path_values))
        sizes = abs(table).max(axis=(0, 2))
        for rank, j in enumerate(np.argsort(-sizes)[: np.count_nonzero(sizes)]):
            style = {"color": f"C{rank}"} if rank < _NAMED else {"color": "0.8", "zorder": 1}
            lines = ax.plot(self._path_values, table[:, j].T, **style)
            lines[0].set_label(names[j] if rank < _NAMED else None)
        ax.axvline(self._curve.chosen, color="0.3", linestyle="--")
        ax.set(xscale="log", xlabel=name, ylabel="coefficient")
        if sizes.any():
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return ax


def without_single_settings(losses: Array) -> Array:
    """Without the axis of the ratios or that of the shares, if it has only one."""
    return losses.squeeze(tuple(axis for axis in (0, 1) if losses.shape[axis] == 1))


def alpha_grid(model: LinearEstimator, data: Samples, alphas: Any, eps: float) -> Array:
    """Falling: the given values, or that many from the largest of use down to `eps` times it."""
    if alphas is not None and not isinstance(alphas, numbers.Integral):
        return listed_alphas(alphas, "left")
    model, data, _ = model._prepared(data)
    size = extend.whole_number("alphas", 100 if alphas is None else alphas, 1)
    largest, final = max(
        largest_weight(f, lambda weight: model._penalty(data, weight / data.total))
        for f in model._losses(data)
    )
    top, floor = largest / data.total, np.finfo(float).resolution
    span = extend.positive("eps", eps) ** (1 if final else 2)
    return np.geomspace(top, top * span, size) if top > floor else np.full(size, floor)


def listed_alphas(alphas: Any, ends: str) -> Array:
    """Falling. `ends` says which of 0 and inf is allowed: "left" or "right"."""
    limits = {"min_val": 0.0, "max_val": np.inf, "include_boundaries": ends}
    for k, alpha in enumerate(alphas if np.ndim(alphas) else [alphas]):
        check_scalar(alpha, f"alphas[{k}]", numbers.Real, **limits)
    return np.sort(np.ravel(extend.weights("alphas", alphas, infinite=True)))[::-1]


def progress_bar(name: str, total: int, shown: Any) -> Tick:
    """One line, which any thread may advance."""
    done, started, lock = 0, time.perf_counter(), threading.Lock()

    def advance(fits: int) -> None:
        nonlocal done
        with lock:
            done += fits
            bar, seconds = "#" * (_BAR_WIDTH * done // total), time.perf_counter() - started
            line = f"\r{name} [{bar:<{_BAR_WIDTH}}] {done}/{total} fits, {seconds:.0f} s"
            print(line, end="\n" * (done == total), flush=True)

    return advance if shown else lambda fits: None


def _axes(ax: Any) -> Any:
    return ax or importlib.import_module("matplotlib.pyplot").subplots(layout="constrained")[1]


def _rows(values: Any, index: Array, samples: int) -> Any:
    return np.asarray(values)[index] if np.shape(values)[:1] == (samples,) else values


def _check_fold_weights(folds: list[Fold], weights: Array | None) -> None:
    for number, fold in enumerate(folds):
        for part, rows in zip(("training", "test"), fold, strict=True):
            if weights is not None and not weights[rows].any():
                raise ValueError(
                    f"sample_weight is zero for all the {part} samples of fold {number}. Drop the "
                    "samples of zero weight, or shuffle them with cv=KFold(shuffle=True)"
                )
