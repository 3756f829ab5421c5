# `make example ARGS="--rtol 0.01"` passes options on. WITH_MPI=no sets up from wheels alone.
BIN := .venv/bin
WITH_MPI ?= yes
PYTHON ?= python3
RANKS ?= all
export WITH_MPI PYTHON

.PHONY: example test test-oldest test-slurm check-wheels lint setup

example: setup
	@bash scripts/mpirun.sh $(RANKS) examples/spe10_mlmc.py $(ARGS)

test: setup
	$(BIN)/python -m pytest $(ARGS)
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

setup:
	@bash scripts/setup.sh >&2
