# `make example ARGS="--rtol 0.01"` passes options on. WITH_MPI=no sets up from wheels alone.
BIN := .venv/bin
WITH_MPI ?= yes
PYTHON ?= python3
RANKS ?= all
PICTURES ?= yes
# Some tests start jobs of several ranks, so more workers would crowd a small machine.
WORKERS ?= --numprocesses logical --maxprocesses 4 --dist worksteal
export WITH_MPI PYTHON
# The tests start hundreds of processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: example test test-oldest test-slurm check-wheels lint docs setup

example: setup
	@bash scripts/mpirun.sh $(RANKS) examples/spe10_mlmc.py $(ARGS)

test: setup
	$(BIN)/python -m pytest $(WORKERS) $(ARGS)
ifeq ($(WITH_MPI),yes)
	@# Status 5 means that no test was selected, as when ARGS names only serial ones.
	bash scripts/mpirun.sh 4 -m pytest $(ARGS) $(if $(ARGS),|| test $$? = 5)
endif

test-oldest:
	bash scripts/test-oldest.sh $(ARGS)

test-slurm: setup
	bash scripts/test-slurm.sh

check-wheels:
	bash scripts/check-wheels.sh

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

docs: .venv/docs.stamp
	$(BIN)/sphinx-build --fail-on-warning --keep-going --fresh-env -D gallery_pictures=$(PICTURES) \
		--doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

.venv/docs.stamp: pyproject.toml | setup
	$(BIN)/python -m pip --disable-pip-version-check install --quiet --editable '.[docs]'
	@touch $@

setup:
	@bash scripts/setup.sh >&2
