# Each target installs what it needs into .venv. ARGS is passed on: make demo ARGS=--once
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
AZURITE := $(VENV)/azurite/node_modules/.bin/azurite-blob
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: demo test test-system test-torch test-libraries test-aistore bench-aistore soak lint bench fuzz dist

demo: $(VENV)/.installed-demo
	$(BIN)/warmget demo $(ARGS)

test: $(VENV)/.installed-dev $(AZURITE)
	$(BIN)/pytest -n 3 -m 'not system' $(ARGS)
	@echo "The tests that need system packages (chromium, git, python3) are run by: make test-system"

test-system: $(VENV)/.installed-dev
	$(BIN)/pytest -m system $(ARGS)

test-torch: $(VENV)/.installed-torch
	$(BIN)/pytest tests/server/ais/with_torch tests/client/with_torch $(ARGS)

test-libraries: $(VENV)/.installed-libraries
	$(BIN)/pytest tests/libraries $(ARGS)

# These two need AISTORE_BIN: a folder with AIStore's aisnode, built with the tag aws, and its ais.
test-aistore: $(VENV)/.installed-dev
	$(BIN)/python -m bench.aistore.isolation $(BIN)/pytest tests/aistore $(ARGS)

bench-aistore: $(VENV)/.installed-libraries
	$(BIN)/python -m bench.aistore.isolation $(BIN)/python -m bench aistore $(ARGS)

soak: $(VENV)/.installed-dev
	KILL_ROUNDS=500 $(BIN)/pytest -s tests/faults/test_kills.py $(ARGS)
	TEST_SCALE=4 $(BIN)/pytest tests/model tests/fuzz $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The libraries bring torch, for the headline. It also needs nginx, varnish and wrk from the system.
bench: $(VENV)/.installed-libraries $(AZURITE)
	$(BIN)/python -m bench $(ARGS)

dist: | $(BIN)/uv
	$(BIN)/uv build --quiet --out-dir dist .
	$(BIN)/uv build --quiet --out-dir dist client

# ARGS='--seconds 600 sigv4' gives one target longer.
fuzz: $(VENV)/.installed-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

# One stamp for each extra, so that it is installed again only when the dependencies change.
$(VENV)/.installed-demo: pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) --editable '.[demo]'
	@touch $@

# uv installs this large set several times as fast as pip, which the demo keeps because it follows
# the user's pip.conf. Compiling now saves each process that the tests start from doing it.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(VENV) --compile-bytecode --editable '.[dev]'
	@touch $@

$(VENV)/.installed-fuzz: $(VENV)/.installed-dev
	$(BIN)/uv pip install --quiet --python $(VENV) --editable '.[fuzz]'
	@touch $@

# AIStore's datasets import alive-progress.
$(VENV)/.installed-torch: $(VENV)/.installed-dev
	$(PIP_INSTALL) --editable '.[bench-torch]' 'alive-progress>=3.1' 'webdataset>=1'
	@touch $@

# With dev, so that no library moves a package that the other tests need.
$(VENV)/.installed-libraries: $(VENV)/.installed-dev
	$(BIN)/uv pip install --quiet --python $(VENV) --editable '.[dev,libraries]'
	@touch $@

# Azure's emulator. Node and npm come from PyPI, with the dev extra.
$(AZURITE): | $(VENV)/.installed-dev
	$(BIN)/npm install --prefix $(VENV)/azurite --no-package-lock --no-audit --no-fund \
		--ignore-scripts --no-update-notifier --loglevel=error azurite@3.35.0

$(BIN)/uv: | $(BIN)/pip
	$(PIP_INSTALL) uv

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("warmget needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
