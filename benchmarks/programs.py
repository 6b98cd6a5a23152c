"""Reads the standard collections of QPs, LPs, SDPs and portfolios, and poses them to FBTN."""

import csv
import gzip
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import fbtn_core as fbtn
from benchmarks.data import path
from fbtn_prox_matrix import PSDCone


def optima(collection: str) -> dict[str, str]:
    with path(f"{collection}/reference_values.csv").open() as file:
        return {row["name"]: row["optimum"] for row in csv.DictReader(file)}


@dataclass
class QuadraticProgram:
    """min x'Px/2 + q'x + constant subject to lower ≤ Ax ≤ upper."""

    P: Any
    q: Any
    constant: float
    A: Any
    lower: Any
    upper: Any

    def solve(self, **settings: Any) -> fbtn.Result:
        f = fbtn.Quadratic(self.P, self.q) if self.P.nnz else fbtn.Linear(self.q)
        return fbtn.solve(f, terms=[(fbtn.Box(self.lower, self.upper), self.A)], **settings)

    def objective(self, x: Any) -> float:
        return float(x @ (self.P @ x) / 2 + self.q @ x + self.constant)

    def violation(self, x: Any) -> float:
        image = self.A @ x
        return float(np.abs(image - np.clip(image, self.lower, self.upper)).max())


def maros_meszaros(name: str, collection: str = "maros_meszaros") -> QuadraticProgram:
    file = scipy.io.loadmat(path(f"{collection}/{name}.mat"), spmatrix=False)
    q, constant, lower, upper = (file[key].astype(float).ravel() for key in "qrlu")
    P, A = (scipy.sparse.csc_matrix(file[key], dtype=float) for key in "PA")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    return QuadraticProgram(P, q, constant[0], A, lower, upper)


def maros_meszaros_hard(name: str) -> QuadraticProgram:
    return maros_meszaros(name, "maros_meszaros_hard")


def netlib(name: str) -> QuadraticProgram:
    import highspy

    reader = highspy.Highs()
    reader.silent()
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "problem.mps"
        plain.write_bytes(gzip.decompress(path(f"netlib/{name}.mps.gz").read_bytes()))
        reader.readModel(str(plain))
    lp = reader.getLp()
    stored, size = lp.a_matrix_, lp.num_col_
    rows = scipy.sparse.csc_matrix(
        (stored.value_, stored.index_, stored.start_), (lp.num_row_, size)
    )
    return QuadraticProgram(
        scipy.sparse.csc_matrix((size, size)),
        np.array(lp.col_cost_),
        lp.offset_,
        scipy.sparse.vstack([rows, scipy.sparse.eye(size)], format="csc"),
        np.r_[lp.row_lower_, lp.col_lower_],
        np.r_[lp.row_upper_, lp.col_upper_],
    )


@dataclass
class SemidefiniteProgram:
    """min c'x subject to, for each block, C x - offset being positive semidefinite."""

    c: Any
    blocks: list[tuple[Any, Any]]  # C and the offset; a diagonal block has a vector as its offset

    def solve(self, **settings: Any) -> fbtn.Result:
        terms = [
            (fbtn.Shifted(PSDCone() if offset.ndim == 2 else fbtn.NonNegative(), offset), C)
            for C, offset in self.blocks
        ]
        return fbtn.solve(fbtn.Linear(self.c), terms=terms, **settings)

    def objective(self, x: Any) -> float:
        return float(self.c @ x)

    def violation(self, x: Any) -> float:
        slacks = [(C @ x).reshape(offset.shape) - offset for C, offset in self.blocks]
        return max(
            0.0, *(-(np.linalg.eigvalsh(each) if each.ndim == 2 else each).min() for each in slacks)
        )


def sdplib(name: str) -> SemidefiniteProgram:
    lines = [
        line
        for line in path(f"sdplib/{name}.dat-s").read_text().splitlines()
        if line[:1] not in '"*'
    ]
    numbers = np.array(re.sub(r"[{}(),]", " ", " ".join(lines)).split(), dtype=float)
    count, sizes = int(numbers[0]), numbers[2 : 2 + int(numbers[1])].astype(int)
    c, table = np.split(numbers[2 + len(sizes) :], [count])
    table = table.reshape(-1, 5)
    blocks = []
    for number, size in enumerate(sizes, start=1):
        entries = table[table[:, 1] == number]
        entries = np.vstack([entries, entries[entries[:, 2] != entries[:, 3]][:, [0, 1, 3, 2, 4]]])
        which, i, j = (entries[:, [0, 2, 3]].astype(int) - [0, 1, 1]).T
        shape = (size, size) if size > 1 else (abs(size),)
        position = i * size + j if size > 1 else i
        stacked = scipy.sparse.csc_array(
            (entries[:, 4], (position, which)), (np.prod(shape), count + 1)
        )
        blocks.append((stacked[:, 1:], stacked[:, [0]].toarray().reshape(shape)))
    return SemidefiniteProgram(c, blocks)


def portfolio(number: int) -> tuple[Any, Any, Any]:
    """The means, the covariance, and the published frontier as rows (mean, variance)."""
    numbers = np.array(path(f"portfolio/port{number}.txt").read_text().split(), dtype=float)
    size = int(numbers[0])
    means, deviations = numbers[1 : 1 + 2 * size].reshape(-1, 2).T
    pairs = numbers[1 + 2 * size :].reshape(-1, 3)
    i, j = pairs[:, :2].astype(int).T - 1
    correlation = np.eye(size)
    correlation[i, j] = correlation[j, i] = pairs[:, 2]
    return (
        means,
        correlation * np.outer(deviations, deviations),
        np.loadtxt(path(f"portfolio/portef{number}.txt")),
    )
