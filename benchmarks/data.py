"""Reads the public data sets from the folder named by ``FBTN_DATA``."""

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

Data = tuple[Any, Any]


class MissingData(Exception):
    """A case needs a file that is not at hand."""


def path(name: str) -> Path:
    folder = os.environ.get("FBTN_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise MissingData(f"needs {name} in the folder named by FBTN_DATA")
    return Path(folder) / name


def libsvm(name: str) -> Data:
    A, y = load_svmlight_file(str(path(name)))
    A = scipy.sparse.csc_matrix(A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, y


def dense(name: str) -> Data:
    A, y = libsvm(name)
    return A.toarray(), y


def monomials(name: str, degree: int) -> Data:
    """A regression set expanded to all monomials up to a degree, the constant included."""
    base, y = libsvm(f"regression/{name}_scale")
    base = base.toarray()
    columns: dict[tuple[int, ...], Any] = {(): np.ones(len(y))}
    for power in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(range(base.shape[1]), power):
            columns[factors] = columns[factors[:-1]] * base[:, factors[-1]]
    return np.array(list(columns.values())).T, y


def wide(name: str) -> Data:
    """Standardised columns and a centred target."""
    with np.load(path(f"wide/{name}.npz")) as file:
        X, y = file["X"], file["y"]
    return np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), y - y.mean()


def word_counts(name: str) -> Data:
    """A sparse matrix of counts, with labels ±1."""
    file = scipy.io.loadmat(path(f"classification/{name}.mat"), spmatrix=False)
    return scipy.sparse.csc_matrix(file["X"].astype(float)), 2.0 * file["Y"].ravel() - 3


def least_squares(name: str) -> Data:
    A = scipy.sparse.csc_matrix(scipy.io.mmread(path(f"lsq/{name}.mtx.gz"), spmatrix=False))
    return A, np.asarray(scipy.io.mmread(path(f"lsq/{name}_rhs1.mtx.gz"))).ravel()


def gaussian(
    rows: int, columns: int, correlation: float = 0.6, support: int = 100, noise: float = 1 / 3
) -> Data:
    """Neighbouring columns are correlated; the noise is a share of the signal."""
    rng = np.random.default_rng(0)
    A = np.asfortranarray(rng.standard_normal((rows, columns)))
    for j in range(1, columns):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    signal = A[:, rng.choice(columns, support, replace=False)] @ rng.standard_normal(support)
    return A, signal + noise * signal.std() * rng.standard_normal(rows)


def documents(rows: int, vocabulary: int, length: int) -> Data:
    """Tf-idf rows of words with Zipf's frequencies, and noisy labels ±1."""
    rng = np.random.default_rng(0)
    frequencies = 1 / (np.arange(vocabulary) + 10.0)
    words = rng.choice(vocabulary, rows * length, p=frequencies / frequencies.sum())
    entries = np.ones(len(words)), (np.arange(len(words)) // length, words)
    counts = scipy.sparse.csr_matrix(entries, shape=(rows, vocabulary))
    A = scipy.sparse.csc_matrix(TfidfTransformer().fit_transform(counts))
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    score = A @ (rng.standard_normal(vocabulary) * (rng.random(vocabulary) < 0.1))
    return A, np.sign(score - np.median(score) + rng.normal(0, 0.2 * score.std(), rows))
