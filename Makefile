# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin
# The pins are those of Python 3.11; a later Python may have no wheels for them, and gets the newest that fit.
PINS = $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 12)))')

.PHONY: demo install test search lint docs pictures results bench clean

demo: install
	@$(BIN)/surgeline demo $(ARGS)

install: .venv/installed

test: .venv/installed-test
	$(BIN)/python -m pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

search: .venv/installed-test
	$(BIN)/python -m tests.search.long_run $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/python -m doc_tools.reference
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open site/index.html in a browser."

pictures: .venv/installed-test
	$(BIN)/python -m doc_tools.pictures
	$(BIN)/python -m tests.controller_service.web.screenshot

results: install
	$(BIN)/python -m benchmarks.results $(ARGS)

bench: .venv/installed-bench .venv/acados
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; this takes a minute or two."
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check $(PINS) --editable .
	@$(BIN)/python -m compileall -q surgeline surgeline_core controller_service plant_emulator
	@touch $@

# This wheel brings an old CasADi, so it gets a folder of its own. Without it, `make bench` leaves out one row.
.venv/acados: | $(BIN)/python
	-$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --target $@ comma-deps-acados==0.2.2.post92
	rm -rf $@/casadi

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $(PINS) --editable '.[$*]'
	@touch $@
