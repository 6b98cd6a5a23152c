"""Seeded random CVXPY models, judged by Clarabel: ``python -m tests.cvxpy_models FIRST COUNT``."""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse

from fbtn_cvxpy.written import value_in_domain

TOLERANCE = 1e-5


class Maker:
    """Draws a model that is feasible at a hidden point, and bounded."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.variables = [self.variable((rng.integers(3, 16),))]
        self.matrix = None
        if rng.random() < 0.3:
            self.variables.append(self.variable((rng.integers(2, 6),)))
        if rng.random() < 0.3:
            self.matrix = self.matrix_variable(int(rng.integers(2, 6)))
            self.variables = [self.matrix, *self.variables[: rng.integers(2)]]
        self.intercept = cp.Variable(value=0.3) if rng.random() < 0.3 else 0.0

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def variable(self, shape):
        attributes = self.pick({}, {}, {}, {"nonneg": True}, {"bounds": [-0.5, 2.0]})
        return cp.Variable(shape, value=self.rng.uniform(0.2, 1, shape), **attributes)

    def matrix_variable(self, order):
        if self.rng.random() < 0.5:
            return self.variable((order, order + self.rng.integers(3)))
        root = self.rng.standard_normal((order, order))
        value = root @ root.T / order + np.eye(order)
        return cp.Variable((order, order), value=value, **{self.pick("PSD", "symmetric"): True})

    def entries(self):
        x = self.pick(*self.variables)
        return (
            x if x.ndim == 1 else self.pick(cp.vec(x, order="F"), x[0], x[:, 1], cp.sum(x, axis=0))
        )

    def affine(self):
        rng, x = self.rng, self.entries()
        rows = rng.integers(2, 25)
        A, b = rng.standard_normal((rows, x.size)), rng.standard_normal(rows)
        sparse = scipy.sparse.csr_array(A * (rng.random(A.shape) < 0.4))
        other = self.entries()
        return self.pick(
            lambda: x,
            lambda: x,
            lambda: x[1:] - x[:-1],
            lambda: 2 * x[::-1] - 1,
            lambda: cp.multiply(rng.uniform(-2, 2, x.size), x) + 0.3,
            lambda: A @ x - b,
            lambda: b - (A @ x + self.intercept),
            lambda: 1 - cp.multiply(np.sign(b), x @ A.T + self.intercept),
            lambda: sparse @ x + b,
            lambda: A @ x + rng.standard_normal((rows, other.size)) @ other,
            lambda: cp.hstack([cp.cumsum(x) / 3, other[0] - 1]),
        )()

    def positive(self):
        z = self.affine()
        return z - np.minimum(z.value, 0) + self.rng.uniform(0.3, 1)

    def convex(self):
        """A scalar."""
        rng, z, X = self.rng, self.affine(), self.matrix
        root, weights = rng.standard_normal((z.size, z.size)), rng.uniform(0, 2, z.size)
        of_vectors = [
            lambda: cp.sum_squares(z),
            lambda: weights @ cp.square(z),
            lambda: cp.quad_form(z, root @ root.T / z.size),
            lambda: cp.sum(cp.huber(z, rng.uniform(0.2, 2))),
            lambda: cp.sum(cp.logistic(z)),
            lambda: cp.sum(cp.logistic(z) - cp.multiply(weights > 1, z)),
            lambda: cp.sum(cp.exp(z / 4) - cp.multiply(weights, z / 4)),
            lambda: cp.log_sum_exp(z),
            lambda: cp.norm1(z),
            lambda: cp.norm1(z),
            lambda: weights @ cp.abs(z),
            lambda: cp.norm2(z),
            lambda: cp.norm_inf(z),
            lambda: cp.sum(cp.pos(z)),
            lambda: cp.sum_squares(cp.pos(z)),
            lambda: cp.sum(cp.maximum(0.3 * z, -0.7 * z)),
            lambda: cp.sum(0.8 * cp.pos(z) + 0.2 * cp.neg(z)),
            lambda: cp.max(z),
            lambda: cp.sum_largest(z, min(2, z.size)),
            lambda: -cp.sum(cp.log(self.positive())),
            lambda: -cp.sum(cp.entr(self.positive())),
            lambda: cp.sum(cp.kl_div(self.positive(), 1.5)),
            lambda: cp.pnorm(z, 3),
            lambda: cp.sum(cp.power(cp.abs(z), 1.5, approx=False)),
            lambda: cp.sum(cp.inv_pos(self.positive())),
            lambda: -cp.sum(cp.sqrt(self.positive())),
            lambda: -cp.geo_mean(self.positive()[:4]),
            lambda: cp.quad_over_lin(z, self.positive()[0]),
            lambda: cp.maximum(cp.norm2(z), cp.sum(cp.abs(self.affine())) - 1),
        ]
        if X is None or rng.random() < 0.4:
            return self.pick(*of_vectors)()
        M, A = rng.standard_normal(X.shape), rng.standard_normal((8, X.shape[0]))
        of_matrices = [
            lambda: cp.normNuc(X),
            lambda: cp.sigma_max(X - M),
            lambda: cp.mixed_norm(X, 2, 1),
            lambda: cp.tv(X),
            lambda: cp.sum(cp.abs(X)),
            lambda: cp.sum_squares(cp.multiply(M > -0.5, X - M)),
            lambda: cp.sum_squares(A @ X - A @ M),
            lambda: cp.norm(M.T @ X - 1, "fro"),
            lambda: (
                cp.sum(cp.log_sum_exp(A @ X, axis=1))
                - cp.sum((A @ X)[range(8), np.arange(8) % X.shape[1]])
            ),
        ]
        if X.is_symmetric():
            of_matrices += [lambda: cp.trace(X) - cp.log_det(X), lambda: cp.lambda_max(X + M + M.T)]
        return self.pick(*of_matrices)()

    def constraint(self):
        rng, z, X = self.rng, self.affine(), self.matrix
        few, slack = z[: min(z.size - 1, 2) or 1], rng.uniform(0.05, 1)

        def level(expression):
            return expression <= expression.value + slack

        def above(expression):
            t = cp.sum(self.affine())
            return t - t.value + expression.value + slack

        options = [
            lambda: level(z),
            lambda: z >= z.value - slack,
            lambda: cp.NonNeg(z - z.value + slack),
            lambda: few == few.value,
            lambda: cp.sum(z) == z.value.sum(),
            lambda: level(cp.abs(z)),
            lambda: level(self.pick(cp.norm1, cp.norm2, cp.norm_inf, cp.sum_squares)(z)),
            lambda: level(self.convex()),
            lambda: cp.SOC(above(cp.norm2(z)), z),
        ]
        if X is not None and X.shape[0] == X.shape[1]:
            lowest = np.linalg.eigvalsh(X.value + X.value.T)[0] / 2
            options += [lambda: X >> min(lowest - slack, 0) * np.eye(X.shape[0])] * 2
        return self.pick(*options)()

    def problem(self):
        rng = self.rng
        summands = [10 ** rng.uniform(-1, 1) * self.convex() for _ in range(rng.integers(1, 4))]
        constraints = [self.constraint() for _ in range(rng.integers(4))]
        z = self.affine()
        summands += [rng.standard_normal(z.size) @ z] * (rng.random() < 0.3)
        for x in cp.Problem(cp.Minimize(sum(summands)), constraints).variables():
            if rng.random() < 0.5:
                summands.append(10 ** rng.uniform(-2, 0) * cp.sum_squares(x))
            else:
                constraints += self.pick([x >= -10, x <= 10], [cp.sum_squares(x) <= 400])
        total = sum(summands)
        problem = cp.Problem(self.pick(cp.Minimize(total), cp.Maximize(-total)), constraints)
        for x in problem.variables():
            x.value = None
        return problem


def with_parameters(problem, rng, share=0.4):
    """The same problem with a parameter in place of some constants, and those parameters."""
    parameters = []

    def copied(node):
        if isinstance(node, cp.Variable):
            return node
        if not isinstance(node, cp.Constant):
            return node.copy([copied(each) for each in node.args])
        value = node.value
        if scipy.sparse.issparse(value) or rng.random() > share:
            return node
        signs = {"nonneg": True} if node.is_nonneg() else {"nonpos": node.is_nonpos()}
        is_psd = node.ndim == 2 and node.size > 1 and node.is_symmetric() and node.is_psd()
        parameters.append(cp.Parameter(node.shape, **({"PSD": True} if is_psd else signs)))
        parameters[-1].value = value
        return parameters[-1]

    constraints = [each.copy([copied(z) for z in each.args]) for each in problem.constraints]
    for each in constraints:
        each.constr_id = cp.lin_ops.lin_utils.get_id()
    return cp.Problem(copied(problem.objective), constraints), parameters


def change(parameter, rng):
    """By a little, or to zero. Its sign stays."""
    value, draw = parameter.value, rng.random()
    factors = rng.uniform(0.9, 1.1, () if parameter.attributes["PSD"] else parameter.shape)
    if draw < 0.1 and parameter.ndim == 1:
        factors = factors * (rng.random(parameter.shape) < 0.7)
    is_signed = parameter.is_nonneg() or parameter.is_nonpos() or parameter.attributes["PSD"]
    parameter.value = value * factors + (
        0 if is_signed else 0.02 * rng.standard_normal(parameter.shape)
    )


def staleness(problem, parameters, rng, rounds=4):
    """What differs between solves from one reading, and from a new one of plain constants."""
    for _ in range(rounds):
        plain = cp.reductions.EvalParams().apply(problem)[0]
        outcomes = []
        for each in (plain, problem):
            with warnings.catch_warnings(action="ignore"):
                try:
                    each.solve(solver="FBTN", warm_start=each is problem, time_limit=10)
                    outcomes.append((each.status, each.value))
                except cp.SolverError:
                    outcomes.append((cp.SOLVER_ERROR, None))
        (expected, value), (status, found) = outcomes
        if {expected, status} <= {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED}:
            if not (status == expected and np.isclose(found, value, TOLERANCE, TOLERANCE)):
                return f"false: {status} {found}, but {expected} {value}"
            if status == cp.OPTIMAL and (fault := _dual_fault(problem, found)):
                return fault
        for parameter in parameters:
            if rng.random() < 0.6:
                change(parameter, rng)
    return ""


def _dual_fault(problem, value):
    with warnings.catch_warnings(action="ignore"):
        try:
            relaxed = _relaxation(problem)
            relaxed.solve(cp.CLARABEL, ignore_dpp=True)
        except (cp.SolverError, NotImplementedError, ValueError):
            return ""
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    error = abs(sense * value - relaxed.solution.opt_val) / max(abs(value), 1.0)
    return f"false: duals {error:.1e}" if relaxed.status == cp.OPTIMAL and error > TOLERANCE else ""


def disagreement(problem):
    """What is wrong with FBTN's answer; "" if nothing, and None if Clarabel has no answer."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(method="fbtn", warm_start=False, time_limit=30)
        except cp.SolverError as error:
            return f"unfinished: {error}"
        if problem.status != cp.OPTIMAL:
            unfinished = problem.status in cp.settings.INACCURATE
            return f"{'unfinished' if unfinished else 'false'}: {problem.status}"
        value, relaxed = problem.value, _relaxation(problem)
        violation = max(map(_violation, problem.constraints), default=0.0)
        truths = []
        for each in (problem, relaxed):
            try:
                each.solve(cp.CLARABEL)
                truths.append(each.solution.opt_val)  # `value` is infinite just outside a domain
            except (cp.SolverError, NotImplementedError, ValueError):  # in CVXPY's reductions
                return None
        if problem.status != cp.OPTIMAL or relaxed.status != cp.OPTIMAL:
            return None
    sense, scale = 1 if isinstance(problem.objective, cp.Minimize) else -1, max(abs(value), 1.0)
    errors = {
        "objective": abs(value - truths[0]) / scale,
        "violation": violation / 10,
        "duals": abs(sense * value - truths[1]) / scale,
    }
    return ", ".join(f"false: {name} {e:.1e}" for name, e in errors.items() if not e <= TOLERANCE)


def _violation(constraint):
    """CVXPY gives NaN for the root of -1e-13. Then the domain and the rest are judged apart."""
    if np.all(np.isfinite(own := constraint.violation())):
        return np.max(own)
    outside = [np.max(each.violation()) for each in constraint.expr.domain]
    return np.max([np.max(value_in_domain(constraint.expr, {})), *outside])


def _relaxation(problem):
    """The Lagrangian, plus a pull to the solution. With true duals its minimum is the optimum."""
    objective = problem.objective
    total = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
    for each in problem.constraints:
        if isinstance(each, cp.constraints.Inequality):
            total += cp.vdot(np.maximum(each.dual_value, 0), each.expr)
        elif isinstance(each, cp.constraints.Equality):
            total += cp.vdot(each.dual_value, each.expr)
        else:
            total -= cp.vdot(each.args, each.dual_value)
    return cp.Problem(
        cp.Minimize(total + sum(cp.sum_squares(x - x.value) for x in problem.variables()))
    )


def main(first=0, count=500):
    outcomes = []
    for seed in range(first, first + count):
        started = time.perf_counter()
        outcomes.append(fault := disagreement(Maker(seed).problem()))
        if fault or time.perf_counter() - started > 5:
            print(f"seed {seed}, {time.perf_counter() - started:.1f} s: {fault}", flush=True)
    judged = [each for each in outcomes if each is not None]
    print(
        f"{judged.count('')} of {len(judged)} agree; Clarabel did not finish {count - len(judged)}"
    )
    return any(judged)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
