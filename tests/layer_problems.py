"""Small problems with parameters, for the tests of both frameworks."""

import importlib
import os

import numpy as np
import pytest

import fbtn_core as fbtn

N = 5


def library(name):
    required = os.environ.get("FBTN_REQUIRE_FRAMEWORKS")
    return importlib.import_module(name) if required else pytest.importorskip(name)


def elastic_net(grouped=False):
    """With groups, the kernel does not take it."""
    A, b = fbtn.Parameter("A", np.eye(7, N)), fbtn.Parameter("b", np.ones(7))
    weight = fbtn.Parameter("weight", 0.3)
    g = fbtn.GroupL2(np.arange(N) // 2, weight) if grouped else fbtn.L1(weight)
    return fbtn.Problem(fbtn.LeastSquares(A, b), g + fbtn.SquaredL2(0.5), tol=1e-14)


def portfolio():
    f = fbtn.Quadratic(2 * np.eye(N) + 0.3, fbtn.Parameter("q", np.zeros(N)))
    budget = fbtn.Box(1, 1), np.ones(N)
    return fbtn.Problem(f, fbtn.Box(0, fbtn.Parameter("cap", 0.5)), terms=[budget])
