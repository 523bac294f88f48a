# Each target makes its own virtual environment. It needs Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST ?= $(VENV)-oldest
# Three workers for two cores: the one that has the SLURM tests mostly waits.
PYTEST = pytest --numprocesses 3 --dist loadgroup $(TESTS)

# The numerics, the readers and the interface, without studies, clusters, pages or the closure.
QUICK = $(addprefix tests/,core fitting gle measure memory readers results released/test_interface.py \
	$(patsubst %,analysis/test_%.py,diagnostics instrument reach recorded recorded_beads reduce resampling))

.PHONY: demo test test-quick lint docs benchmark oldest

demo: $(VENV)/.has-package
	$(BIN)/hpccg run quick

# The tests start many processes, which PYTHONDONTWRITEBYTECODE would leave without bytecode.
test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q hpccg
	$(BIN)/$(PYTEST)

test-quick:
	$(MAKE) test TESTS="$(QUICK)"

# The tests again, with each dependency at the lower bound that pyproject.toml gives it.
oldest: $(OLDEST)/.has-bounds
	$(OLDEST)/bin/$(PYTEST)

lint: $(VENV)/.has-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site. Any warning, such as a broken link, is an error.
docs: $(VENV)/.has-test
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/site

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/pip $(OLDEST)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "hpccg needs Python 3.11 or newer: make PYTHON=python3.11 ..."; exit 1; }
	$(PYTHON) -m venv $(@:/bin/pip=)

$(OLDEST)/.has-bounds: pyproject.toml | $(OLDEST)/bin/pip
	sed -n '/^dependencies/,/^\[project.scripts\]/p' $< | grep -oE '"[^" ]+>=[0-9.]+"' | \
		sed -E 's/"|\[.*\]//g; s/>=/==/' > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable '.[test]'
	@touch $@

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
