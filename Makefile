BIN := .venv/bin
CANDIDATES := $(PYTHON) python3.12 python3.13 python3.14 python3 python $(wildcard $(HOME)/.pyenv/versions/3.*/bin/python)
# Your own uv, or one fetched into .venv. `make UV=false` installs with pip alone.
OWN_UV := .venv/uv/bin/uv
UV ?= $(or $(shell command -v uv),$(OWN_UV))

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

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.batched
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.hierarchical
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.commands --varied 3
	$(BIN)/python -m benchmarks.stress
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.shifts 80

# uv leaves bytecode to the first import, unless Python is told not to write it.
define install
	$(UV) pip install --quiet --python $(BIN)/python $(if $(PYTHONDONTWRITEBYTECODE),--compile-bytecode) \
	    --editable $(1) || { \
	    echo "Installing with pip instead of uv; this takes a few minutes."; \
	    $(BIN)/python -m pip install --quiet --editable $(1); }
endef

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing patro-sim into .venv."
	@$(call install,.)
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing patro-sim and its test tools into .venv."
	@$(call install,".[dev]")
	@touch $@ .venv/installed

# With no suitable Python, uv downloads the one in .python-version. Past 3.14 nutpie has no wheel.
$(BIN)/pip: | $(if $(filter $(OWN_UV),$(UV)),.venv/uv)
	@found=; for python in $(CANDIDATES); do \
	    found=$$("$$python" -c 'import sys; assert 12 <= sys.version_info[1] <= 14; print(sys.executable)' \
	        2>/dev/null) && break; \
	done; \
	{ $(UV) --version >/dev/null 2>&1 && \
	    $(UV) venv --quiet --seed --allow-existing $${found:+--python "$$found"} .venv; } || \
	{ [ -n "$$found" ] && "$$found" -m venv .venv; } || { \
	    echo "patro-sim needs Python 3.12 to 3.14 with venv, and uv could not supply it. Get it from" >&2; \
	    echo "python.org. If you have one elsewhere, add PYTHON=/path/to/python." >&2; \
	    exit 1; }

# Any Python's pip can fetch uv, and failing that its own installer can. pip remains if both fail.
.venv/uv:
	@echo "Fetching uv into .venv."
	@for python in $(CANDIDATES); do \
	    "$$python" -m pip --version >/dev/null 2>&1 || continue; \
	    "$$python" -m pip install --quiet --only-binary :all: --target $@ uv 2>/dev/null; \
	    break; \
	done; \
	[ -x $(OWN_UV) ] || curl -LsSf --max-time 60 https://astral.sh/uv/install.sh | \
	    UV_UNMANAGED_INSTALL="$(CURDIR)/$@/bin" sh >/dev/null; \
	mkdir -p $@
