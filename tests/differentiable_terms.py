"""Each term of the catalogue with a `Parameter` for each of its arguments that are real numbers."""

import numpy as np
import scipy.sparse

import fbtn_core as fbtn
import fbtn_prox_cones as cones
import fbtn_prox_matrix as matrix
import fbtn_prox_polyhedral as polyhedral
from fbtn_core.extend import PiecewiseQuadratic

N, SAMPLES = 9, 25
GROUPS = np.arange(N) // 3


class Draw:
    """Parameters with new names and random values."""

    def __init__(self, seed):
        self.rng, self._count = np.random.default_rng(seed), 0

    def __call__(self, value):
        self._count += 1
        return fbtn.Parameter(f"p{self._count}", value)

    def within(self, low, high, shape=None):
        return self(self.rng.uniform(low, high, shape))

    def weight(self, shape=None):
        return self.within(0.3, 1.0, shape)

    def normal(self, *shape):
        return self(self.rng.standard_normal(shape))

    def sparse(self, *shape):
        entries = self.rng.standard_normal(shape) * (self.rng.random(shape) < 0.6)
        return self(scipy.sparse.csr_array(entries))

    def box(self):
        return fbtn.Box(self.within(-1, -0.1, N), self.within(0.1, 1, N))


class Berhu(fbtn.Proximable):
    """A stranger's term, which offers no gradient in its arguments."""

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return float(np.sum(self.weight * np.where(abs(x) <= 1, abs(x), (x * x + 1) / 2)))

    def prox(self, v, gamma):
        step = gamma * self.weight
        is_far = abs(v) > 1 + step
        point = np.where(is_far, v / (1 + step), np.sign(v) * np.maximum(abs(v) - step, 0))
        slopes = np.where(is_far, 1 / (1 + step), abs(v) > step)
        return fbtn.Prox(point, self(point), lambda d: slopes * d)


class DoubledL1(fbtn.L1):
    """The formula that it inherits is not its own."""

    def __init__(self, weight):
        super().__init__(2 * weight)


def twice(parameter):
    return parameter, parameter


VECTOR_TERMS = {
    "L1": lambda p: fbtn.L1(p.weight(N)),
    "L1 of one weight": lambda p: fbtn.L1(p.weight()),
    "SquaredL2": lambda p: fbtn.SquaredL2(p.weight(N)),
    "ElasticNet": lambda p: fbtn.ElasticNet(p.weight(N), p.weight()),
    "L2Norm": lambda p: fbtn.L2Norm(p.weight()),
    "GroupL2": lambda p: fbtn.GroupL2(GROUPS, p.within(0.5, 3, 3)),
    "SparseGroup": lambda p: fbtn.SparseGroup(GROUPS, p.weight(N), p.weight(3)),
    "SparseGroup by group": lambda p: fbtn.SparseGroup(GROUPS, p.weight(3), p.weight()),
    "Hinge": lambda p: fbtn.Hinge(p.within(1, 3, N)),
    "Pinball": lambda p: fbtn.Pinball(p.within(0.2, 0.8, N)),
    "Box": Draw.box,
    "Box from zero": lambda p: fbtn.Box(p(0.0), p(np.where(GROUPS, 0.5, np.inf))),
    "SoftBox": lambda p: fbtn.SoftBox(p.within(-1, 0, N), p.within(0.1, 1, N), p.weight(N)),
    "L2Ball": lambda p: fbtn.L2Ball(p.weight(3), groups=GROUPS),
    "pieces": lambda p: PiecewiseQuadratic(
        p(-1.0), p.weight(N), p.within(-0.2, 0.2, N), p(-0.4), p.weight(N), p.weight(N)
    ),
    "SeparableSum": lambda p: fbtn.SeparableSum(
        [(fbtn.L1(p.weight(4)), slice(4)), (fbtn.L2Ball(p.weight()), [8, 6, 5])]
    ),
    "Conjugate": lambda p: fbtn.Conjugate(fbtn.ElasticNet(p.weight(N), p.weight(N))),
    "Support": lambda p: fbtn.Support(p.box()),
    "Scaled": lambda p: fbtn.Scaled(fbtn.GroupL2(GROUPS, p.weight(3)), p.weight()),
    "Shifted": lambda p: fbtn.Shifted(fbtn.L1(p.weight(N)), p.within(-1, 1, N)),
    "Shifted kinks": lambda p: fbtn.Shifted(fbtn.L1(2.0), p.within(-1, 1, N)),
    "Shifted cone": lambda p: fbtn.Shifted(fbtn.SecondOrderCone(), p.within(-1, 0, N)),
    "Tilted": lambda p: fbtn.Tilted(p.box(), p.normal(N)),
    "Regularized": lambda p: fbtn.Regularized(p.box(), p.weight()),
    "Distance": lambda p: fbtn.Distance(p.box(), p.weight()),
    "a multiple": lambda p: p.weight() * fbtn.L1(p.weight(N)) / p.weight(),
    "a sum by entry": lambda p: fbtn.Shifted(fbtn.L1(p.weight()), p.within(-1, 1, N)) + p.box(),
    "a sum by group": lambda p: fbtn.GroupL2(GROUPS, p.weight(3)) + fbtn.L1(p.weight(N)),
    "a sum with no prox": lambda p: p.weight() * (fbtn.L2Ball(p.weight()) + p.box()),
    "one parameter twice": lambda p: fbtn.ElasticNet(*twice(p.weight(N))),
    "a stranger's": lambda p: Berhu(p.weight(N)),
    "a stranger's subclass": lambda p: DoubledL1(p.weight(N)),
    "AffineSet": lambda p: polyhedral.AffineSet(p.normal(3, N), p.normal(3)),
    "a sparse AffineSet": lambda p: polyhedral.AffineSet(p.sparse(3, N), p.normal(3)),
    "Halfspace": lambda p: polyhedral.Halfspace(p.normal(N), p(-6.0)),
    "Polyhedron": lambda p: polyhedral.Polyhedron(
        p.normal(8, N), p.weight(8), p.normal(2, N), p.within(-0.1, 0.1, 2)
    ),
    "Simplex": lambda p: polyhedral.Simplex(p.within(2, 3)),
    "BoxHyperplane": lambda p: polyhedral.BoxHyperplane(
        p.weight(N), p.weight(), p.within(-1, -0.1, N), p.within(0.5, 1)
    ),
    "L1Ball": lambda p: polyhedral.L1Ball(p.within(2, 3)),
    "LInfNorm": lambda p: polyhedral.LInfNorm(p.within(1, 3)),
    "Max": lambda p: polyhedral.Max(p.within(1, 3)),
    "SumLargest": lambda p: polyhedral.SumLargest(3, p.weight()),
    "SortedL1": lambda p: polyhedral.SortedL1(p(np.linspace(2, 0.2, N))),
    "TotalVariation1D": lambda p: polyhedral.TotalVariation1D(p.weight()),
    "FusedLasso": lambda p: polyhedral.FusedLasso(p.weight(), p.weight()),
    "Isotonic": lambda p: fbtn.Shifted(polyhedral.Isotonic(), p.normal(N)),
    "ExponentialCone": lambda p: fbtn.Shifted(cones.ExponentialCone(), p.normal(N)),
    "PowerCone": lambda p: cones.PowerCone(p.within(0.3, 0.7, 3)),
    "a rotated cone": lambda p: fbtn.Shifted(cones.RotatedSecondOrderCone(), p.within(-1, 0, N)),
    "NegLog": lambda p: cones.NegLog(p.weight(N)),
    "NegEntropy": lambda p: cones.NegEntropy(p.within(1, 2, N)),
    "KLDivergence": lambda p: cones.KLDivergence(p.weight(N)),
    "Power": lambda p: cones.Power(p.within(1.5, 3), p.weight(N)),
}

# Of a matrix of 3 × 3.
MATRIX_TERMS = {
    "Spectral": lambda p: matrix.Spectral(fbtn.Box(p(-0.2), p.weight())),
    "PSDCone": lambda p: fbtn.Shifted(matrix.PSDCone(), p(np.eye(3) / 4)),
    "Spectraplex": lambda p: matrix.Spectraplex(p.within(2, 3)),
    "Fantope": lambda p: fbtn.Regularized(matrix.Fantope(2), p.weight()),
    "NegLogDet": lambda p: matrix.NegLogDet(p.weight()),
    "OrthogonallyInvariant": lambda p: matrix.OrthogonallyInvariant(
        polyhedral.SortedL1(p(np.array([1.5, 1.0, 0.5])))
    ),
    "NuclearNorm": lambda p: matrix.NuclearNorm(p.within(1, 2)),
    "SpectralNorm": lambda p: matrix.SpectralNorm(p.within(1, 2)),
    "KyFanNorm": lambda p: matrix.KyFanNorm(2, p.weight()),
    "NuclearBall": lambda p: matrix.NuclearBall(p.within(2, 3)),
    "SpectralBall": lambda p: matrix.SpectralBall(p.weight()),
    "Simplex by row": lambda p: polyhedral.Simplex(p.within(1, 2), axis=1),
    "L1 by column": lambda p: fbtn.L1(p.weight(3)),
}


def loss(kind, targets, *constants, outputs=()):
    def build(p, intercept, data):
        keywords = {"sample_weight": p.weight(SAMPLES), "offset": p.within(-0.3, 0.3, SAMPLES)}
        if intercept:
            keywords = {"sample_weight": p.weight(SAMPLES), "intercept": True}
        values = targets(p, (SAMPLES, *outputs))
        return kind(data(p, SAMPLES, N), values, *map(p, constants), **keywords)

    return build


def numbers(p, shape):
    return p.within(0.5, 3, shape)


def labels(count):
    return lambda p, shape: p.rng.permutation(shape[0]) % count


def cox(p, intercept, data):
    time, event = p.rng.integers(9, size=SAMPLES), p.rng.random(SAMPLES) < 0.8
    weights, offset = p.weight(SAMPLES), p.normal(SAMPLES)
    return fbtn.Cox(data(p, SAMPLES, N), time, event, sample_weight=weights, offset=offset)


LOSSES = {
    "LeastSquares": loss(fbtn.LeastSquares, numbers),
    "LeastSquares of two outputs": loss(fbtn.LeastSquares, numbers, outputs=(2,)),
    "Huber": loss(fbtn.Huber, numbers, 1.0),
    "Logistic": loss(fbtn.Logistic, labels(2)),
    "SquaredHinge": loss(fbtn.SquaredHinge, labels(2)),
    "Multinomial": loss(fbtn.Multinomial, labels(3)),
    "Poisson": loss(fbtn.Poisson, numbers),
    "Gamma": loss(fbtn.Gamma, numbers),
    "Tweedie": loss(fbtn.Tweedie, numbers, 1.4),
    "Cox": cox,
}


def curved(p):
    root = p.rng.standard_normal((N, N)) / 5
    return np.eye(N) + root @ root.T


SMOOTH_TERMS = {
    "Quadratic": lambda p: fbtn.Quadratic(p(curved(p)), p.normal(N)),
    "a sparse Quadratic": lambda p: fbtn.Quadratic(
        p(scipy.sparse.diags_array([-1, 3.0, -1], offsets=[-1, 0, 1], shape=(N, N))), p.normal(N)
    ),
    "a sum": lambda p: (
        p.weight() * fbtn.LeastSquares(p.normal(4, N), p.normal(4))
        + fbtn.Quadratic(curved(p)) / p.weight()
        + 3 * fbtn.Linear(p.normal(N))
    ),
    "denoising": lambda p: fbtn.Huber(None, p.normal(3, 3), p(9.0), sample_weight=p.weight(3)),
    "MoreauEnvelope": lambda p: (
        fbtn.MoreauEnvelope(p.box(), p.weight()) + fbtn.LeastSquares(None, p.within(-3, 3, N))
    ),
}
