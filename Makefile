# Each target uses the active Firedrake, or builds one once: see docker/install-firedrake.sh.
RUN := PYTHONPATH="$(CURDIR)" docker/with-firedrake
IRKSOME := "irksome>=2026.0.0,<2026.1"

.PHONY: demo test test-all gadopt clang lint benchmark

demo:
	@$(RUN) docker/require matplotlib
	$(RUN) python3 demos/poisson_boltzmann.py

test: export PYTEST_ADDOPTS += --quick
test-all: gadopt clang
test test-all:
	@$(RUN) docker/require pytest mpi-pytest pytest-xdist hypothesis matplotlib pandas fmpy emcee $(IRKSOME)
	$(RUN) tests/run

# For one demo. It asks for an earlier Firedrake, and runs on this one.
gadopt:
	@$(RUN) docker/require pandas shapely $(IRKSOME)
	@$(RUN) docker/require --no-deps gadopt==2026.4.0

# For the tests that run exports under sanitizers.
clang:
	@docker/require-clang

lint:
	@$(RUN) docker/require ruff mypy import-linter
	$(RUN) python3 -m ruff check .
	$(RUN) python3 -m ruff format --check .
	$(RUN) python3 -m mypy
	$(RUN) lint-imports --no-cache

benchmark:
	@$(RUN) docker/require pymor $(IRKSOME)
	$(RUN) python3 benchmarks/run.py
