"""A model as the arguments of `fbtn.solve`, and the way back from its result."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from operator import add
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import Array, SmoothTerm
from fbtn_cvxpy import direct, shortcuts
from fbtn_cvxpy.affine import Leaf
from fbtn_cvxpy.blocks import Block, block_of, blocks_of, pooled
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.definitions import substitute_definitions
from fbtn_cvxpy.draft import Draft
from fbtn_cvxpy.epigraphs import remove_epigraphs, square_lone_norm
from fbtn_cvxpy.functions import Shaped
from fbtn_cvxpy.layout import Layout
from fbtn_cvxpy.losses import Loss, Residuals
from fbtn_cvxpy.model import Model
from fbtn_cvxpy.polyhedra import lift_polyhedra
from fbtn_cvxpy.ready_made import ready_made_for
from fbtn_cvxpy.slacks import remove_slacks
from fbtn_cvxpy.tracing import built, datum, is_recording, is_zero, live, now, pin, unrecorded

_REWRITINGS = (
    substitute_definitions,
    remove_epigraphs,
    square_lone_norm,
    remove_slacks,
    lift_polyhedra,
)


class Program:
    """min f(x) + g(x) + Σ h(Cx).

    Attributes
    ----------
    shape : tuple
        That of x: a matrix if the losses are of ``A @ X`` for the only variable X.
    intercept : Leaf or None
        The variable that f eliminates, and that is no part of x.
    ready_made : ReadyMade or None
        A solver of the matrix plugin, if the model is its problem.
    """

    def __init__(self, model: Model, ready_made: bool, kept: Collection[Leaf] = ()) -> None:
        self.draft = draft = Draft(model.parts, model.slopes, model.variables.values(), kept)
        for rewrite in _REWRITINGS:
            rewrite(draft)
        parts, leaves = shortcuts.without_implied(draft.parts), draft.leaves
        regression = shortcuts.regression(parts, leaves, draft.slopes, kept)
        self.intercept, outputs = regression.intercept, regression.outputs
        self.leaves = [leaf for leaf in leaves if leaf is not self.intercept]
        self.layout = layout = Layout(self.leaves, shortcuts.kept_symmetric(parts))
        self.shape = self.leaves[0].expression.shape if outputs else (layout.size,)
        others = [each for each in parts if each not in regression.losses]
        blocks = pooled(blocks_of([each for each in others if not each.coupled], layout))
        coupled = pooled([block_of(each, layout) for each in others if each.coupled])
        self._slope, self._outputs = layout.gradient(draft.slopes), outputs
        self.ready_made = None
        if ready_made and not (regression.losses or coupled):
            with unrecorded():
                self.ready_made = ready_made_for(blocks, now(self._slope))
            if self.ready_made:
                pin()
        self._regressions = [
            (part.function, data if outputs else layout.matrix(data), has_intercept)
            for part, (data, has_intercept) in regression.losses.items()
        ]
        self._losses = self._choose_g(blocks, has_loss=bool(self._regressions))
        self._coupled += coupled
        self.f, self._has_parameters = self._f(), is_recording()
        self.g = (
            self._in_shape(direct.joined(self._clusters, layout.size)) if self._clusters else None
        )
        self.terms = list(map(self._pair, self._coupled))

    def _choose_g(self, blocks: Sequence[Block], has_loss: bool) -> list[Block]:
        """Returns the blocks of f. A ridge joins g if that leaves one loss, the fastest case."""
        losses = [block for block in blocks if isinstance(block.function, Loss)]
        nonsmooth = [block for block in blocks if block not in losses]
        self._clusters, left = direct.choose(nonsmooth)
        self._coupled = direct.take_simplices(self._clusters, left)
        ridges = list(filter(_is_ridge, losses))
        if left or not ridges or len(losses) - len(ridges) + has_loss != 1:
            return losses
        clusters, left = direct.choose([*nonsmooth, *ridges])
        if any(block not in ridges for block in left):  # a ridge has taken its place in g
            return losses
        self._clusters = clusters
        return [block for block in losses if block in left or block not in ridges]

    def _f(self) -> SmoothTerm | None:
        """With the present values of the parameters."""
        smooth = [loss.smooth(A, self._outputs, b) for loss, A, b in self._regressions]  # type: ignore[attr-defined]
        smooth += map(self._smooth, self._losses)
        if not is_zero(self._slope):
            smooth.append(built(fbtn.Linear, self._slope.reshape(self.shape)))
        return functools.reduce(add, smooth) if smooth else None

    def _smooth(self, block: Block) -> SmoothTerm:
        loss: Any = block.function
        if block.columns is None or not isinstance(loss, Residuals):
            return loss.smooth(block.matrix, (), False)
        spread = functools.partial(np.bincount, block.columns, minlength=self.layout.size)
        weight, offset = live(spread, loss.weight), live(spread, loss.offset)
        return Residuals(weight, offset, loss.threshold).smooth(None, self.shape[1:], False)

    def _in_shape(self, h: fbtn.Proximable) -> fbtn.Proximable:
        return Shaped(h, (self.layout.size,)) if len(self.shape) > 1 else h

    def _pair(self, block: Block) -> tuple[fbtn.Proximable, Any]:
        if np.array_equal(block.columns, np.arange(self.layout.size)):  # type: ignore[arg-type]
            return self._in_shape(block.term()), None
        return block.term(), datum(block.matrix, "C")

    def signature(self) -> tuple[Any, ...]:
        """Equal for programs that can start from each other's results."""
        return self.shape, bool(self.ready_made), [len(block.offset) for block in self._coupled]

    def start(self) -> Array | None:
        """The values that the variables have, if any has one."""
        x, known = np.zeros(self.layout.size), [e for e in self.leaves if _value(e) is not None]
        for leaf in known:
            self.layout.write(x, leaf, _value(leaf))
        return x if known else None

    def problem(self, x0: Array | None, **keywords: Any) -> fbtn.Problem:
        """With the first values of the parameters."""
        if x0 is None and keywords.get("warm_start") is None:
            x0 = np.zeros(self.shape)
        x0 = None if x0 is None else x0.reshape(self.shape)
        return fbtn.Problem(self.f, self.g, x0, terms=self.terms, **keywords)

    def _gradient(self, x: Array) -> Array:
        if not (self._regressions or self.f is None):
            slopes = (e.pull(e.function.gradient(e.image(x))) for e in self._losses)  # type: ignore[attr-defined]
            return sum(slopes, now(self._slope))
        f = self._f() if self._has_parameters else self.f
        return np.zeros(len(x)) if f is None else f.gradient(x.reshape(self.shape)).ravel()

    def share_out(self, result: fbtn.Result) -> Values:
        """Gives the constraints' parts their multipliers. Returns the values of the variables."""
        x = result.x.ravel()
        duals = dict(zip(self._coupled, map(np.ravel, result.duals), strict=False))
        duals = self.ready_made.duals(result) if self.ready_made else duals
        for block, dual in duals.items():
            block.receive(dual)
        bound = [
            each for each in self._clusters if any(b.function.is_constraint for b in each.blocks)
        ]
        if bound:
            pull = sum((block.pull(duals[block]) for block in self._coupled), self._gradient(x))
            for cluster in bound:
                cluster.receive(x, -pull)
        of_x, intercept = self.layout.values(x), np.array(result.intercept).ravel()
        return self.draft.restore(lambda leaf: intercept if leaf is self.intercept else of_x(leaf))


def _is_ridge(block: Block) -> bool:
    loss = block.function
    return block.columns is not None and isinstance(loss, Residuals) and loss.is_ridge()


def _value(leaf: Leaf) -> Array | None:
    variable = leaf.expression
    value = variable.value if variable.sparse_idx is None else variable.value_sparse
    return None if value is None else np.ravel(value.toarray() if hasattr(value, "nnz") else value)
