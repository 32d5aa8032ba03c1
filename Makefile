PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-all test-cluster lint bench comparison stress

demo: .venv/.installed
	$(BIN)/kfstream demo $(ARGS)

test: .venv/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(ARGS)

test-all: .venv/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --slow $(ARGS)

test-cluster: .venv/.installed-cluster
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --cluster tests/cluster tests/store $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

stress: .venv/.installed-cluster
	$(BIN)/pytest tests/stress tests/cluster/test_on_ray.py --long -s
	$(BIN)/python -m benchmarks.restart
	$(BIN)/python -m benchmarks.long_log

comparison: .venv/.installed-dev
	$(BIN)/python -m experiments $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("kfstream needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing kfstream into .venv ..."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-bench: pyproject.toml | $(BIN)/python
	@echo "Installing kfstream and its peers into .venv ..."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[bench]'
	@touch $@ .venv/.installed

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	@echo "Installing kfstream and its test tools into .venv ..."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.installed

# The tests keep Ray on loopback by means of its internals, so its version is pinned for them.
.venv/.installed-cluster: .venv/.installed-dev
	@echo "Installing Ray into .venv ..."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[cluster]' ray==2.61.0
	@touch $@
