PYTHON ?= python3
VENV ?= .venv
TORCH ?= 2.13.0
SCENE ?= runs/demo/images
ARGS ?=
ENDS ?= oldest newest
MATRIX ?= build/matrix

BIN := $(VENV)/bin
UV ?= $(BIN)/uv
# Named after the package's metadata, so that a change of dependencies installs again and nothing else does.
INSTALLED := $(VENV)/.installed-$(firstword $(shell sed '/^\[tool\./,$$d' pyproject.toml | cksum))

.DEFAULT_GOAL := help
.PHONY: help venv torch demo test test-matrix lint bench bench-hard train profile clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

venv: $(INSTALLED) ## Install resfm and the developer tools in .venv

$(INSTALLED): | $(BIN)/pip
	$(BIN)/python -c 'import torch' 2>/dev/null || $(MAKE) --no-print-directory torch
	$(BIN)/pip install -e '.[dev]'
	rm -f $(VENV)/.installed-*
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "resfm needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12 venv" >&2; exit 2; }
	$(PYTHON) -m venv $(VENV)

# On Linux, plain torch brings several GB of CUDA, so without a GPU the CPU build is asked for by name.
# If pip's sources lack it, uv knows where PyTorch publishes it.
torch: | $(BIN)/pip
	@if [ "$$(uname)" != Linux ] || nvidia-smi -L 2>/dev/null | grep -q '^GPU'; then \
		$(BIN)/pip install 'torch==$(TORCH)'; \
	elif ! $(BIN)/pip install 'torch==$(TORCH)+cpu'; then \
		echo "Taking the CPU build of torch from PyTorch's own index instead."; \
		$(BIN)/pip install 'uv>=0.12' && \
		$(BIN)/uv pip install --python $(BIN)/python --torch-backend cpu 'torch==$(TORCH)'; \
	fi

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install 'uv>=0.12'

demo: venv ## Render a small town, reconstruct it and compare with the true poses
	$(BIN)/python examples/demo.py runs/demo
	$(BIN)/resfm reconstruct runs/demo/images runs/demo/out
	$(BIN)/resfm eval runs/demo/out runs/demo/gt

runs/demo/images: | venv
	$(BIN)/python examples/demo.py runs/demo

test: venv ## Run the tests; ARGS go to pytest
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

test-matrix: | $(UV) ## Run the tests on the oldest Python and dependencies, then on the newest
	@failed=; for end in $(ENDS); do \
		UV=$(UV) .ci/environment $$end $(MATRIX)/$$end && \
		$(UV) pip install --quiet --python $(MATRIX)/$$end/bin/python --no-deps --editable . && \
		$(MATRIX)/$$end/bin/python -m pytest $(ARGS) || failed="$$failed $$end"; \
	done; \
	[ -z "$$failed" ] || { echo "Failed on:$$failed" >&2; exit 1; }

lint: venv ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: venv ## Compare with COLMAP; ARGS go to benchmarks.system.compare
	$(BIN)/python -m benchmarks.system.compare $(ARGS)

bench-hard: venv ## Check poses and verdicts on hard cases; ARGS go to benchmarks.system.hard
	$(BIN)/python -m benchmarks.system.hard $(ARGS)

train: venv ## Make the training data and train both networks into runs/training (90 minutes)
	$(BIN)/python -m tools.training_data
	$(BIN)/resfm train examples/train-default.yaml
	$(BIN)/resfm train examples/train-default-2.yaml
	$(BIN)/resfm train examples/train-default-3.yaml
	$(BIN)/resfm train examples/train-paper.yaml
	@echo "docs/training.md says how to measure and ship them."

profile: venv $(filter runs/demo/images,$(SCENE)) ## Draw runs/profile.svg, a flame graph of reconstructing SCENE with ARGS
	rm -rf runs/profile
	mkdir -p runs
	$(BIN)/py-spy record --subprocesses --output runs/profile.svg -- \
		$(BIN)/resfm reconstruct "$(SCENE)" runs/profile $(ARGS)

clean: ## Delete the tools' caches; runs/ and .venv stay
	rm -rf .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
	find benchmarks examples resfm_cli tests tools -name __pycache__ -prune -exec rm -rf {} +
