# Every target installs what it needs into $(VENV), at the versions in constraints.txt.
# ARGS goes to the command that a target runs: make bench ARGS=--quick, make test ARGS="-k lob".

# The first interpreter that the pinned versions support.
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done)
VENV ?= .venv
ARGS ?=

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install -qq --constraint constraints.txt
LAYERS := oracle envs baselines scoring experiments

.DEFAULT_GOAL := help
.PHONY: help bench speed reproduce optima rules test test-slow docs pages lint types format wheel clean

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1:/p' Makefile | awk -F: '{ printf "%-10s %s\n", $$1, $$2 }'

# A quick run needs no PyTorch. Where it cannot be installed, the run says that PPO is left out.
bench: $(VENV)/.core ## Solve the environments, train PPO and score every agent
ifeq ($(filter --quick,$(ARGS)),)
	-@$(MAKE) --silent --no-print-directory $(VENV)/.rl
endif
	$(BIN)/exactgym bench $(ARGS)

speed: $(VENV)/.peers ## Time the solvers and simulators beside their peers
	$(BIN)/python -m exactgym.experiments.speed $(ARGS)

reproduce: $(VENV)/.core ## Compute the paper's tables and figures into results/paper
	$(BIN)/exactgym reproduce --out results/paper --force $(ARGS)

optima: $(VENV)/.core ## Compute the optima of the inventory test beds into docs/optima.md
	$(BIN)/python -m exactgym.experiments.optima --page docs/optima.md $(ARGS)

rules: $(VENV)/.core ## Tune the ids' rules again, and store their parameters
	$(BIN)/python -m exactgym.experiments.rules $(ARGS)

test: $(VENV)/.dev ## Run the tests on all cores
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal $(ARGS)

test-slow: $(VENV)/.dev ## Run the long checks, clean installs among them
	$(BIN)/python -m pytest -m slow $(ARGS)

docs: $(VENV)/.docs ## Build the manual as a site in build/site
	rm -rf build/site
	$(BIN)/python -m sphinx --fail-on-warning --quiet docs build/site $(ARGS)

pages: $(VENV)/.dev ## Write the manual's generated pages again; ARGS=--pictures draws too
	$(BIN)/python -m docs._tools.generate $(ARGS)

lint: $(VENV)/.dev ## Check the style of all code
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# Without the links in exactgym/, mypy would pass on the front door alone.
types: $(VENV)/.dev $(LAYERS:%=exactgym/%/__init__.py) ## Check the types of the source
	$(BIN)/mypy

format: $(VENV)/.dev ## Format all code
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

wheel: $(VENV)/.dev ## Build the sdist and, from it, the wheel; try the wheel in a clean environment
	$(BIN)/python -m pytest -m slow tests/installs/test_wheel.py

clean: ## Remove the environment and what the checks leave behind
	rm -rf .venv build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

exactgym/%/__init__.py:
	$(error exactgym/$* must be a symbolic link for mypy. Clone with git -c core.symlinks=true)

$(BIN)/python:
	$(if $(PYTHON),,$(error Python 3.11 to 3.14 is needed. Name one: make PYTHON=/path/to/python))
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.rl: $(VENV)/.core
	@echo "Installing PyTorch, up to several GB. 'make bench ARGS=--quick' does without it." >&2
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable '.[rl]'
	@touch $@

$(VENV)/.dev: $(VENV)/.rl
	$(INSTALL) --editable '.[rl,jax,data,fit,cluster,dev]'
	@touch $@

$(VENV)/.docs: $(VENV)/.core
	$(INSTALL) --editable '.[docs]'
	@touch $@

# Peers for `make speed` alone. PPOPT declares Gurobi, which needs a licence, gymnax an older
# Gymnasium, and mdpax CUDA. All run without.
$(VENV)/.peers: $(VENV)/.core
	$(INSTALL) clarabel cvxopt highspy pathos piqp plotly psutil jax flax seaborn
	$(INSTALL) dynaplex quantecon chex hydra-core jaxtyping loguru numpyro orbax-checkpoint
	$(INSTALL) --no-deps ppopt gymnax mdpax
	@touch $@
