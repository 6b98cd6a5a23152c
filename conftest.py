"""Fixtures for the tests of the core and of every plugin."""

import gc
import os
import sys
from pathlib import Path

# Tests run in parallel processes, where BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# PyLops would load CUDA's libraries if it saw CuPy, which we install only to check its names.
os.environ.setdefault("CUPY_PYLOPS", "0")

import array_api_strict
import numpy as np
import pytest

from fbtn_core import registry
from fbtn_core.extend import NUMPY, Backend

STRICT = Backend(array_api_strict, array_api_strict.Device("device1"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["numpy", "strict"])
def backend(request):
    return NUMPY if request.param == "numpy" else STRICT


@pytest.fixture
def strict():
    return STRICT


@pytest.fixture
def data():
    """The folder of public data sets."""
    folder = os.environ.get("FBTN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set FBTN_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    for name in ("FBTN_BACKEND", "FBTN_LINEAR_SOLVER", "FBTN_TOL", "FBTN_CONFIG"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def install_plugin(tmp_path, monkeypatch, request):
    """Installs a throw-away plugin, as a real distribution on the import path."""

    def install(name, source):
        module = f"{name}_{abs(hash(request.node.nodeid))}"
        (tmp_path / f"{module}.py").write_text("import fbtn_core as fbtn\n" + source)
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[fbtn]\n{name} = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)  # also clears the import caches
        monkeypatch.setattr(registry, "_installed", None)

    return install


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks through every library and test again
