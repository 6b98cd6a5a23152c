"""A solve as a layer: building it, and three minibatches forward and backward.

Each case learns the linear term q. Its solutions must be right to 1e-4, and 95% of its gradients
to 1e-3, by central differences of DAQP's solutions. The other gradients may lie at a kink.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import daqp
import numpy as np
import scipy.sparse

import fbtn_core as fbtn
import fbtn_layers
from benchmarks.data import MissingData
from benchmarks.race import Race

_MINIBATCHES = 3
_PACKAGES = ("torch", "torch._dynamo", "moreau.torch", "qpth.qp", "cvxpylayers.torch")
_NO_BOUND, _EQUALITY = -1e30, 5  # as DAQP marks them

Layer = Callable[[Any], Any]


class Program(NamedTuple):
    """As the peers take it: min z'Pz/2 + q'z with Gz ≤ h and Az = 1.

    With a `weight`, z is the positive and the negative part of x, and each costs that much more.
    """

    P: Any
    G: Any
    h: Any
    A: Any
    weight: float = 0.0

    def around(self, layer: Layer, join: Any) -> Layer:
        def lifted(q: Any) -> Any:
            z, size = layer(self.weight + join([q, -q], 1)), q.shape[1]
            return z[:, :size] - z[:, size:]

        return lifted if self.weight else layer

    def exact(self, Q: Any) -> Any:
        count, sides = len(self.A), np.append(np.ones(len(self.A)), self.h)
        is_equality = np.arange(len(sides)) < count
        rows = np.vstack([self.A, self.G]), sides, np.where(is_equality, sides, _NO_BOUND)
        marks = (_EQUALITY * is_equality).astype(np.intc)
        return np.array([daqp.solve(self.P, q, *rows, marks, primal_tol=1e-12)[0] for q in Q])


def _moreau(program: Program, size: int, tol: float, method: str) -> Layer:
    import moreau.torch
    import torch

    P, C = map(scipy.sparse.csr_array, (program.P, np.vstack([program.A, program.G])))
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = {"device": "cpu", "batch_size": size, "ipm_settings": accuracy, "max_iter": 10_000}
    cones = moreau.Cones(num_zero_cones=len(program.A), num_nonneg_cones=len(program.G))
    pattern = (
        torch.tensor(e, dtype=torch.int64) for e in (P.indptr, P.indices, C.indptr, C.indices)
    )
    solver = moreau.torch.Solver(
        *C.shape[::-1], *pattern, cones, moreau.Settings(solver=method, **settings)
    )
    sides = np.tile(np.append(np.ones(len(program.A)), program.h), (size, 1))
    of_P, of_C, sides = map(torch.from_numpy, (P.data, C.data, sides))
    return lambda q: solver.solve(of_P, of_C, q, sides).x


def _qpth(program: Program, size: int, tol: float) -> Layer:
    import torch
    from qpth.qp import QPFunction

    arrays = *program[:4], np.ones(len(program.A))
    P, *rest = (torch.from_numpy(each if each.size else np.empty(0)) for each in arrays)
    return lambda q: QPFunction(eps=tol, verbose=-1, maxIter=40)(P, q, *rest)


def _cvxpylayers(program: Program, size: int, tol: float) -> Layer:
    from cvxpylayers.torch import CvxpyLayer

    z, q = cp.Variable(len(program.P)), cp.Parameter(len(program.P))
    limits = [program.G @ z <= program.h] + [program.A @ z == 1] * bool(len(program.A))
    problem = cp.Problem(cp.Minimize(cp.quad_form(z, cp.psd_wrap(program.P)) / 2 + q @ z), limits)
    options = {"eps": tol, "n_jobs_forward": 1, "n_jobs_backward": 1}
    layer = CvxpyLayer(problem, [q], [z], solver_args=options)
    return lambda q: layer(q)[0]


_PEERS = {
    "moreau active set": partial(_moreau, method="active_set"),
    "moreau": partial(_moreau, method="ipm"),
    "qpth": _qpth,
    "cvxpylayers": _cvxpylayers,
}


def _race(H: Any, Q: Any, g: Any, terms: list[Any], program: Program) -> Race:
    try:
        torch, *_ = map(importlib.import_module, _PACKAGES)
    except ImportError as error:
        raise MissingData(f"needs the package {error.name}") from None
    torch.set_num_threads(1)
    V, exact = (
        np.random.default_rng(0).standard_normal(Q.shape),
        program.around(program.exact, np.concatenate),
    )
    step = 1e-6 * Q.std()
    points, gradients = exact(Q), (exact(Q + step * V) - exact(Q - step * V)) / (2 * step)

    def trained(layer: Layer) -> Any:
        found = []
        for rows, v in zip(np.split(Q, _MINIBATCHES), np.split(V, _MINIBATCHES), strict=True):
            x = layer(q := torch.tensor(rows, requires_grad=True))
            x.backward(torch.from_numpy(v))
            found.append([x.detach().numpy(), q.grad.numpy()])
        return np.concatenate(found, axis=1)

    def error(found: Any) -> float:
        off, sizes = (np.linalg.norm(each, axis=1) for each in (found[1] - gradients, gradients))
        is_right = np.mean(off <= 1e-3 * sizes.mean()) >= 0.95
        return np.linalg.norm(found[0] - points) / np.linalg.norm(points) if is_right else 1.0

    def ours(**settings: Any) -> Any:
        f = fbtn.Quadratic(H, fbtn.Parameter("q", Q[0]))
        layer = fbtn_layers.TorchLayer(fbtn.Problem(f, g, terms=terms, **settings))
        return trained(lambda q: layer(q=q))

    def peer(build: Any, tol: float) -> Any:
        return trained(program.around(build(program, len(Q) // _MINIBATCHES, tol), torch.cat))

    peers = {name: partial(peer, build) for name, build in _PEERS.items()}
    return Race(error, ours, peers, exact=("moreau active set",), accuracies=(1e-4,))


def _box(H: Any, lower: float, upper: float, A: Any = None) -> Program:
    size = len(H)
    G, h = np.vstack([np.eye(size), -np.eye(size)]), np.repeat([upper, -lower], size)
    return Program(H, G, h, np.zeros((0, size)) if A is None else A)


def _portfolio(assets: int = 50, batch: int = 64) -> Race:
    rng = np.random.default_rng(1)
    loadings, cap = rng.normal(0, 0.1, (assets, 5)), 7.5 / assets
    H = 5 * (loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.06, assets)))
    Q, budget = rng.normal(-0.06, 0.05, (_MINIBATCHES * batch, assets)), np.ones((1, assets))
    return _race(H, Q, fbtn.Box(0, cap), [(fbtn.Box(1, 1), budget)], _box(H, 0.0, cap, budget))


def _inequalities(size: int = 40, rows: int = 60, batch: int = 64) -> Race:
    rng = np.random.default_rng(2)
    root, G, h = (
        rng.standard_normal((size, size)),
        rng.standard_normal((rows, size)),
        rng.random(rows),
    )
    H, Q = (
        root @ root.T / size + 0.01 * np.eye(size),
        rng.standard_normal((_MINIBATCHES * batch, size)),
    )
    return _race(H, Q, None, [(fbtn.Box(None, h), G)], Program(H, G, h, G[:0]))


def _policy(states: int = 8, inputs: int = 3, horizon: int = 12, batch: int = 64) -> Race:
    rng = np.random.default_rng(3)
    F, G = (
        np.linalg.qr(rng.standard_normal((states, states)))[0],
        rng.normal(0, 0.5, (states, inputs)),
    )
    powers, steps = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)], range(horizon)
    push = np.block([[powers[i - j] @ G * (j <= i) for j in steps] for i in steps])
    H = push.T @ push + 0.1 * np.eye(horizon * inputs)
    Q = rng.normal(0, 3, (_MINIBATCHES * batch, states)) @ np.vstack(powers[1:]).T @ push
    return _race(H, Q, fbtn.Box(-1, 1), [], _box(H, -1.0, 1.0))


def _sparse_coding(rows: int = 40, atoms: int = 100, batch: int = 32) -> Race:
    rng, weight, both = np.random.default_rng(4), 0.8, np.eye(2 * atoms)
    D = rng.standard_normal((rows, atoms)) / np.sqrt(rows)
    gram, Q = D.T @ D, rng.standard_normal((_MINIBATCHES * batch, rows)) @ D
    P = np.kron([[1, -1], [-1, 1]], gram) + 0.05 * both
    program = Program(P, -both, np.zeros(2 * atoms), both[:0], weight)
    return _race(gram + 0.05 * np.eye(atoms), Q, fbtn.L1(weight), [], program)


def _matching(order: int = 12, batch: int = 32) -> Race:
    size, ones = order**2, np.ones(order)
    Q = np.random.default_rng(5).normal(0, 0.2, (_MINIBATCHES * batch, size))
    A = np.vstack([np.kron(np.eye(order), ones), np.kron(ones, np.eye(order))])[:-1]
    terms, identity = [(fbtn.Box(1, 1), scipy.sparse.csr_array(A))], np.eye(size)
    program = Program(identity, -identity, np.zeros(size), A)
    return _race(scipy.sparse.eye_array(size), Q, fbtn.NonNegative(), terms, program)


LAYERS = {
    "a portfolio of 50": _portfolio,
    "a dense QP, 40 × 60": _inequalities,
    "a controller, 36 inputs": _policy,
    "sparse coding, 40 × 100": _sparse_coding,
    "a matching of 12": _matching,
}
