# Each target makes the environment that it needs. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
# Packages are installed without bytecode, which halves the wait. What gets imported must keep its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-oldest demo-newest test test-all optimised-suite hasty-suite quick quick-suite lint docs speed tables gpu-check

demo: $(VENV)/with-core
	$(BIN)/python -m jaxgraph

# Installing jaxgraph must keep the JAX that is there.
OLDEST = 0.7.2
demo-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --no-compile jax==$(OLDEST)
	$(VENV)-oldest/bin/python -m pip install --quiet --no-compile --editable .
	$(VENV)-oldest/bin/python -c 'import jax; assert jax.__version__ == "$(OLDEST)"'
	$(VENV)-oldest/bin/python -m jaxgraph

# The newest JAX needs Python 3.12. Under pyenv, its shims must be told of that one.
demo-newest:
	PYENV_VERSION=3.12 $(MAKE) PYTHON=python3.12 demo

# Side by side, since each alone would leave a core idle at its end.
test: $(VENV)/with-test
	$(MAKE) -j3 lint optimised-suite hasty-suite

test-all:
	$(MAKE) test EXTENT=

EXTENT = --brief
optimised-suite:
	$(PYTEST) $(EXTENT) -m optimised -n 0

hasty-suite:
	$(PYTEST) $(EXTENT) -m "not optimised" --hasty

quick: $(VENV)/with-test
	$(MAKE) -j2 lint quick-suite

quick-suite:
	$(PYTEST) -m quick --hasty

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/with-test
	$(BIN)/python docs/build.py

speed tables: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.$@ $(ONLY)

# CUDA's compiler gets an environment of its own, since JAX looks for a GPU wherever it finds it.
WITHOUT_GPU = JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 TF_CPP_MIN_LOG_LEVEL=2 \
	OPENBLAS_NUM_THREADS=1 $(VENV)-gpu/bin/python
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/with-gpu-check
	$(WITHOUT_GPU) -m benchmarks.counts $(ONLY)
	$(WITHOUT_GPU) -m benchmarks.gpu $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# uv takes a fifth of pip's time, but does not read pip's settings, so it may not find an index.
WANTED = --quiet --editable ".$(if $(filter core,$*),,[$*])"
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv && $(BIN)/uv pip install --python $(BIN)/python $(WANTED) \
		|| $(BIN)/python -m pip install --no-compile $(WANTED)
	touch $@
