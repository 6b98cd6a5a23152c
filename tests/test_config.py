"""Settings by argument, context, environment and file."""

import threading

import numpy as np
import pytest

import fbtn_core as fbtn
from fbtn_core.settings import resolve


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def solve():
    return fbtn.solve(fbtn.LeastSquares(np.eye(2), [3, 1]), fbtn.L1())


def test_precedence(folder, monkeypatch):
    assert resolve().tol is None
    (folder / "fbtn.toml").write_text('tol = 1e-1\nlinear_solver = "cg"')
    assert resolve().tol == 1e-1
    (folder / "other.toml").write_text("version = 1\ntol = 1e-2", encoding="utf-16")
    monkeypatch.setenv("FBTN_CONFIG", "other.toml")
    assert resolve().tol == 1e-2
    monkeypatch.setenv("FBTN_TOL", "1e-3")
    assert resolve().tol == 1e-3
    with fbtn.config(tol=1e-4):
        with fbtn.config(linear_solver="cg"):
            assert (resolve().tol, resolve(tol=1e-5).tol) == (1e-4, 1e-5)
            assert solve().counts["cg_steps"] > 0
        assert solve().counts["cg_steps"] == 0
    assert resolve().tol == 1e-3


def test_a_context_holds_in_its_own_thread_only():
    barrier, seen = threading.Barrier(2), {}

    def work(tol):
        with fbtn.config(tol=tol):
            barrier.wait(10)
            seen[tol] = resolve().tol
            barrier.wait(10)

    threads = [threading.Thread(target=work, args=(tol,)) for tol in (1e-3, 1e-5)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert seen == {1e-3: 1e-3, 1e-5: 1e-5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("backnd = 'numpy'", r"fbtn.toml: unknown setting 'backnd'; did you mean 'backend'"),
        ("backend = 'nunpy'", r"fbtn.toml: unknown backend 'nunpy'; did you mean 'numpy'"),
        ("backend = 'numpy:1'", "has no device"),
        ("tol = 'small'", r"fbtn.toml: tol must"),
        ("tol = ", r"fbtn.toml: not valid TOML"),
        ("version = 2", "version = 1 only"),
    ],
)
def test_a_bad_file_is_named(folder, text, message):
    (folder / "fbtn.toml").write_text(text)
    with pytest.raises((ValueError, TypeError), match=message):
        solve()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("FBTN_LINEAR_SOLVER", "colesky", "FBTN_LINEAR_SOLVER.*did you mean 'cholesky'"),
        ("FBTN_TOL", "-1", "FBTN_TOL.*positive"),
        ("FBTN_BACKEN", "numpy", "did you mean FBTN_BACKEND"),
        ("FBTN_CONFIG", "missing.toml", "FBTN_CONFIG.*cannot be read"),
    ],
)
def test_a_bad_variable_is_named(monkeypatch, name, value, message):
    monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=message):
        solve()


def test_a_bad_context_is_refused_at_once():
    with pytest.raises(
        ValueError, match=r"fbtn.config\(\): unknown setting 'tols'; did you mean 'tol'"
    ):
        fbtn.config(tols=1)
