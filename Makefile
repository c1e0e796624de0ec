BIN := .venv/bin
CANDIDATES := $(PYTHON) python3.12 python3.13 python3 python $(wildcard $(HOME)/.pyenv/versions/3.*/bin/python)

.PHONY: demo test test-all lint bench

demo: .venv/installed
	$(BIN)/patro-sim run newsvendor --out reports/demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "not slow"

test-all: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadgroup

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy patro_sim
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.coverage

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing patro-sim into .venv; this takes a few minutes."
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing patro-sim and its test tools into .venv; this takes a few minutes."
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@ .venv/installed

$(BIN)/pip:
	@for python in $(CANDIDATES); do \
	    if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	        exec "$$python" -m venv .venv; \
	    fi; \
	done; \
	echo "patro-sim needs Python 3.12 or later. Get it from python.org, or with" >&2; \
	echo "'pyenv install 3.12'. If you have one elsewhere, add PYTHON=/path/to/python." >&2; \
	exit 1
