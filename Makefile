# Every target sets up .venv first. Choose the interpreter with: make demo PYTHON=python3.12
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
DEMO := results/demo

.PHONY: demo test lint paper bench validate parameters validate-lda install

# A second call goes on with an unfinished run and leaves a finished one, and its plot, as they are.
demo: $(INSTALLED)
	$(BIN)/pkgrd-md simulations/demo.toml --resume
	@if [ $(DEMO)/rdf.png -nt $(DEMO)/trajectory.h5 ]; then \
		echo "The plot is $(DEMO)/rdf.png. To run the demo afresh, move $(DEMO) away."; \
	else \
		$(BIN)/pkgrd rdf $(DEMO) --output $(DEMO)/rdf.csv; \
	fi

test: $(INSTALLED)
	$(BIN)/python -m pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy pkgrd

paper: $(INSTALLED)
	$(BIN)/python -m analysis.paper

bench: $(INSTALLED)
	$(BIN)/python benchmarks/run.py

validate: $(INSTALLED)
	$(BIN)/python benchmarks/validate.py

# Refits from the stored Kohn-Sham clusters. Without their file it computes them again.
parameters: $(INSTALLED)
	$(BIN)/pkgrd fit Li Na K Rb Cs Mg Ca Sr Ba F Cl Br I --clusters parameters/lda-clusters.extxyz -o results/lda/lda.toml
	cp results/lda/lda.toml parameters/lda.toml

validate-lda: $(INSTALLED)
	for part in ions forces crystals melts cost; do $(BIN)/python -m analysis.validation.lda_$$part || exit; done

install: $(INSTALLED)

$(INSTALLED): setup.cfg pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("pkgrd needs Python 3.11 or later: set PYTHON")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
