# TORCH picks the PyTorch build and may carry pip options: make test TORCH=torch==2.13.0
TORCH ?= torch
# Compiling every module ahead is half of an install, and most are never imported.
PIP_FLAGS ?= --no-compile
# What installs everything but PyTorch.
INSTALL ?= $(BIN)/pip install --quiet $(PIP_FLAGS)
# The others must be cached on first use, or every process that a test starts compiles PyTorch.
unexport PYTHONDONTWRITEBYTECODE
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The stamps are named after TORCH, so that another choice installs again.
STAMP := $(VENV)/.installed-$(firstword $(shell echo '$(TORCH)' | cksum))

.PHONY: demo test uses gpu test-slurm test-oldest lint docs notebooks bench

demo: $(STAMP)
	$(BIN)/torchsmooth demo --picture demo.png

test: $(STAMP)-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Whole uses drawn at random, of which the tests run the first few. A thousand take 12 minutes on two cores.
USES ?= 3000
FIRST ?= 0
uses: $(STAMP)-dev
	$(BIN)/python tests/promises.py $(USES) $(FIRST)

# For a borrowed machine: it installs nothing. It uses PYTHON if that is given or there is no .venv.
DEVICE ?= cuda
OUT ?= results
GPU_PYTHON := $(if $(filter file,$(origin PYTHON)),$(wildcard $(BIN)/python))
gpu:
	$(or $(GPU_PYTHON),$(PYTHON)) benchmarks/gpu.py --device $(DEVICE) --out '$(OUT)' --skip $(SKIP)

# Starts a one-node Slurm on 127.0.0.1 and stops it. Needs root, and Debian's slurm-wlm and munge.
test-slurm: $(STAMP)-dev
	TORCHSMOOTH_START_SLURM=1 $(BIN)/pytest tests/test_real_slurm.py

# The oldest release that pyproject.toml allows of each dependency, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '[A-Za-z][A-Za-z0-9_-]*>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-oldest/floors.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/floors.txt --editable '.[test]'
	$(VENV)-oldest/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(STAMP)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(STAMP)-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: $(STAMP)-dev
	TQDM_DISABLE=1 $(BIN)/python notebooks/refresh.py

BENCH ?= borda
bench: $(STAMP)-dev
	for name in $(BENCH); do $(BIN)/python benchmarks/$$name.py || exit; done

$(STAMP): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	rm -f $(VENV)/.installed-*
	$(BIN)/pip install --quiet $(PIP_FLAGS) $(TORCH)
	$(INSTALL) --editable '.[plot]'
	touch $@

$(STAMP)-dev: $(STAMP)
	$(INSTALL) --editable '.[dev]'
	touch $@
