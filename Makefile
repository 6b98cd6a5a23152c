PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python
# The tests start many interpreters, which are slow without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE
KERNELS := $(wildcard fbtn_core/backends/kernels/* plugins/*/fbtn_*/*.[ch])

.PHONY: demo test test-kernels test-sklearn test-cvxpy torch test-frameworks test-gpu lint docs dist pictures bench sweep

demo: .venv/core.stamp
	$(BIN)/fbtn demo

test: .venv/test.stamp
	$(BIN)/pytest -q -n auto

test-kernels: .venv/test.stamp
	.ci/check_kernels

# scikit-learn's own tests, from its installed package, with our estimators in place of its own.
test-sklearn: .venv/test.stamp
	$(BIN)/python -m tests.sklearn_suite

# CVXPY's own tests, from its wheel. FBTN does each solve, and Clarabel's verdict is compared.
test-cvxpy: .venv/test.stamp
	$(BIN)/python -m tests.cvxpy_suite

# Real PyTorch and JAX, which are large. TORCH may name a build for the CPU alone.
TORCH ?= torch==2.13.0
torch: .venv/core.stamp
	$(BIN)/python -m pip install --quiet --no-compile "$(TORCH)"

test-frameworks: .venv/test.stamp torch
	$(BIN)/python -m pip install --quiet jax
	FBTN_REQUIRE_FRAMEWORKS=1 $(BIN)/pytest -q tests/test_frameworks.py tests/test_devices.py tests/test_docs.py plugins/layers
	$(BIN)/python -m benchmarks.frameworks

# Fails, rather than skips, if there is no GPU. CUDA is 12 or 13, as nvidia-smi shows.
CUDA ?= 12
test-gpu: .venv/test.stamp
	$(INSTALL) --editable "plugins/gpu_cupy[cuda$(CUDA)]"
	FBTN_REQUIRE_GPU=1 $(BIN)/pytest -q -m gpu plugins/gpu_cupy tests/test_devices.py
	$(BIN)/python -m benchmarks.device

lint: .venv/test.stamp .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/test.stamp .venv/docs.stamp
	$(BIN)/python -m zensical build --clean --strict

# The oldest and the newest Python for which all the dependencies have wheels.
PYTHONS ?= 3.11 3.14
dist: .venv/dist.stamp
	rm -rf dist
	.ci/build_dist dist . plugins/*
	.ci/check_wheels dist $(PYTHONS)

pictures: .venv/test.stamp torch
	$(BIN)/python -m tests.doc_blocks

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks $(ARGS)

sweep: .venv/test.stamp
	$(BIN)/python -m tests.sweep

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/core.stamp: pyproject.toml $(KERNELS) | $(BIN)/uv
	$(INSTALL) --reinstall-package fbtn-core --editable .
	touch $@

.PRECIOUS: .venv/%.stamp
.venv/%.stamp: .venv/core.stamp $(wildcard plugins/*/pyproject.toml)
	$(INSTALL) --group $*
	touch $@
