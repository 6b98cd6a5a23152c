"""The public names and signatures, and files that users may have stored.

`python -m tests.test_compatibility` rewrites the pin. Review its diff: lines may only be added,
or gain optional arguments. Never rewrite the files in stored/.
"""

import dataclasses
import importlib
import inspect
import pickle
from pathlib import Path

import numpy as np
import pytest

import fbtn_core as fbtn
import fbtn_layers
from fbtn_core import hooks
from fbtn_core.cli import main
from fbtn_core.settings import resolve

HERE = Path(__file__).parent
MODULES = ["fbtn_core", "fbtn_core.plot", "fbtn_core.testing", "fbtn_core.extend", "fbtn_core.cost"]
MODULES += ["fbtn_prox_polyhedral", "fbtn_prox_matrix", "fbtn_linear_solvers", "fbtn_sklearn"]
MODULES += ["fbtn_prox_cones", "fbtn_cvxpy", "fbtn_prox_imaging"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def describe(name, value):
    if not inspect.isclass(value):
        yield name + signature(value) if inspect.isfunction(value) else name
        return
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        yield f"{name}: {', '.join(inspect.signature(value).parameters)}"
    elif hasattr(value, "__members__"):
        yield f"{name}: {', '.join(value.__members__)}"
    else:
        own_init = getattr(value.__init__, "__module__", "").startswith("fbtn")
        yield name + signature(value.__init__) if own_init else name
    # An estimator's methods are public wherever in its bases they are written.
    members = inspect.getmembers(value) if name.startswith("fbtn_sklearn") else vars(value).items()
    for member, function in sorted(members):
        if (
            not member.startswith("_")
            and inspect.isfunction(function)
            and function.__module__.startswith("fbtn")
        ):
            yield f"{name}.{member}{signature(function)}"


def public_api():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    yield from sorted(name for name in vars(hooks) if name.startswith("fbtn_"))


def test_the_public_api_is_as_pinned():
    assert list(public_api()) == (HERE / "public_api.txt").read_text().splitlines()


def test_the_layers_keep_their_names():
    """Their signatures need the frameworks, so the tests of the plugin pin those."""
    assert {"CvxpyLayer", "LayerError", "TorchLayer", "jax_layer"} <= set(fbtn_layers.__all__)


def test_a_problem_file_of_version_1(tmp_path):
    assert main(["solve", str(HERE / "stored/problem-1.toml"), "-o", str(tmp_path / "x.npy")]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), [1.2, 0.25], atol=1e-7)


def test_a_configuration_of_version_1(monkeypatch):
    monkeypatch.setenv("FBTN_CONFIG", str(HERE / "stored/config-1.toml"))
    assert resolve().tol == 1e-6


def test_a_result_pickled_by_release_0_1():
    result = pickle.loads((HERE / "stored/result-0.1.pickle").read_bytes())
    assert result.converged and result.history[-1].objective == pytest.approx(result.objective)
    f = fbtn.LeastSquares([[1, 0], [1, 1], [1, 2]], [1, 2, 2])
    assert fbtn.solve(f, fbtn.L1([0, 0.5]), warm_start=result).iterations == 0


def test_a_path_and_a_constrained_result_pickled_by_release_0_1():
    stored = pickle.loads((HERE / "stored/path-0.1.pickle").read_bytes())
    f, path = fbtn.LeastSquares(stored["X"], stored["y"], intercept=True), stored["path"]
    assert len(path) == len(path.values) == 4
    for value, result in zip(path.values, path, strict=True):
        np.testing.assert_allclose(fbtn.solve(f, fbtn.L1(value)).x, result.x, atol=1e-7)
    earlier, terms = stored["constrained"], [(fbtn.Box(0, 0), np.ones((1, 4)))]
    again = fbtn.solve(f, fbtn.L1(0.5), terms=terms, warm_start=earlier)
    np.testing.assert_allclose(again.duals, earlier.duals, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_pickled_by_release_0_1_predict_and_fit_again():
    stored = pickle.loads((HERE / "stored/estimators-0.1.pickle").read_bytes())
    X = stored["X"]
    for estimator, y, predictions in stored["fits"]:
        assert type(estimator).__name__ in repr(estimator)
        np.testing.assert_allclose(estimator.predict(X), predictions, rtol=1e-12)
        np.testing.assert_allclose(estimator.fit(X, y).predict(X), predictions, atol=1e-6)


def test_pieces_load_from_where_the_first_release_pickled_them():
    assert pickle.loads(b"cfbtn_core.backends.compiled\nPieces\n.").__name__ == "Pieces"


def test_results_of_format_2():
    stored = pickle.loads((HERE / "stored/results-2.pickle").read_bytes())
    for name, result in stored["results"].items():
        x = result.x.U * result.x.s @ result.x.Vt if name == "factored" else result.x
        np.testing.assert_allclose(x, stored["x"][name], rtol=1e-12)
        assert result.converged == (name != "unfinished") and result.message in repr(result)
        assert pickle.loads(pickle.dumps(result)).counts == result.counts
        assert result.solvers == ()
    f, path = fbtn.LeastSquares(stored["X"], stored["y"], intercept=True), stored["path"]
    for value, result in zip(path.values, path, strict=True):
        assert fbtn.solve(f, fbtn.L1(value), warm_start=result).iterations == 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_estimators_of_format_2_predict_and_fit_again():
    stored = pickle.loads((HERE / "stored/estimators-2.pickle").read_bytes())
    X = stored["X"]
    for estimator, y, expected in stored["fits"]:
        predict = estimator.mahalanobis if y is None else estimator.predict
        np.testing.assert_allclose(predict(X), expected, rtol=1e-12)
        estimator.fit(X, y)
        np.testing.assert_allclose(predict(X), expected, atol=1e-3)


if __name__ == "__main__":
    (HERE / "public_api.txt").write_text("\n".join(public_api()) + "\n")
