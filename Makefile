# `make demo` and `make test` set up all that they need, in .venv.

PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest -q

.PHONY: demo test system-test lint simulate fuzz mutate benchmark constraints

demo: .venv/.runtime
	@$(BIN)/rater demo $(ARGS)

# Needs no program beyond what pip installs.
test: .venv/.test
	$(PYTEST) -n auto -m "not system" $(ARGS)

# Real Asterisk, Kamailio, Redis Sentinel and Cluster, PostgreSQL, Prometheus and Chromium; skips what is missing.
system-test: .venv/.test
	$(PYTEST) -n 2 --dist loadfile -rs -m system $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The long run of the crash simulation: calls in a run, first seed, number of seeds.
SIMULATION ?= 20000,1,8
simulate: .venv/.test
	RATER_SIMULATION=$(SIMULATION) $(PYTEST) -n auto -rP --show-capture=stdout tests/simulation

# Plants small faults in the code that handles money, and lists those that no test notices.
mutate: .venv/.mutate
	nice -n 19 $(BIN)/python -m tests.mutation $(ARGS)

# Feeds damaged input to the readers and the switches' parsers. ARGS: --seconds N --seed N [TARGET...]
fuzz: .venv/.test
	nice $(BIN)/python -m tests.fuzz $(ARGS)

benchmark: .venv/.test
	$(BIN)/python -m benchmarks $(ARGS)

# Pins the newest versions that pyproject.toml allows.
constraints:
	rm -rf .cache/constraints
	$(PYTHON) -m venv .cache/constraints
	.cache/constraints/bin/pip install --quiet --editable ".[test,lint,mutate]"
	.cache/constraints/bin/pip freeze --exclude-editable > constraints.txt

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "rater needs Python 3.11 or later; name it with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[$*]"
	@touch $@
