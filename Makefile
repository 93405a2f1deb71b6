PYTHON ?= python3
BIN := .venv/bin
STUBS ?= protos
WORKERS ?= 4
# The released commits, oldest first. `make breaking` and tests/release hold today's code to each.
RELEASES := a01f2db 5abe366
# Between them, these tests use every dependency. `make test-oldest OLDEST_TESTS=tests` runs them all.
OLDEST_TESTS ?= tests/deploy/test_floors.py tests/compiled tests/network tests/routing tests/common/mqtt \
	tests/server/grpc tests/server/test_access.py tests/agents/plant/test_server.py::test_tls_and_tokens \
	tests/store/test_stores.py tests/study/test_study.py::test_a_dask_cluster_gives_identical_results \
	tests/common/topology tests/simulation/test_usage.py tests/planning/test_availability.py
GNPY_TESTS := tests/planning/test_signal_quality.py \
	tests/common/topology/test_ordinary_files.py::test_gnpys_workbook_is_the_network_that_gnpy_makes_of_it

.PHONY: demo test quick mutants test-oldest test-oldest-numba schedules lint breaking format stubs bench bytecode clean

demo: .venv/base bytecode
	$(BIN)/twinpath lab nsfnet16 --scenario examples/scenarios/demo.txt --load 12 --holding 2 \
		--fibre-delay --select-time 0.005 --switch-time 0.05 --controller-site Urbana-Champaign

test: .venv/test bytecode
	$(BIN)/pytest --numprocesses=$(WORKERS) --dist=loadgroup --no-loadscope-reorder $(ARGS)

quick: .venv/test bytecode
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --quick --numprocesses=auto --dist=worksteal -q -rfE $(ARGS)

mutants: .venv/test bytecode
	$(BIN)/python -m tests.schedules.mutate $(ARGS)

schedules: .venv/test
	$(BIN)/python -m tests.schedules $(ARGS)

test-oldest: .venv/test .venv/oldest/installed
	.venv/oldest/bin/pytest --numprocesses=$(WORKERS) --dist=loadgroup --no-loadscope-reorder \
		$(addprefix --deselect=,$(GNPY_TESTS)) $(OLDEST_TESTS) $(ARGS)
	PYTHONPATH="$(CURDIR)/.venv/oldest/gnpy$${PYTHONPATH:+:$$PYTHONPATH}" $(BIN)/pytest $(GNPY_TESTS)

test-oldest-numba: test-oldest

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy examples
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	fresh=$$(mktemp -d) && $(MAKE) -s stubs STUBS=$$fresh && \
	diff -r -x '*.proto' -x __init__.py -x __pycache__ $$fresh/twinpath/v1 protos/twinpath/v1; \
	stale=$$?; rm -rf $$fresh; test $$stale = 0 || { echo "The stubs are stale: run 'make stubs'."; exit 1; }

breaking: .venv/lint
	for release in $(RELEASES); do \
		commit=$$(git rev-parse --verify "$$release^{commit}") && \
		$(BIN)/buf breaking --against "$$(git rev-parse --git-common-dir)#format=git,ref=$$commit" || exit 1; \
	done

format: .venv/lint
	$(BIN)/ruff check --fix-only -q .
	$(BIN)/ruff format -q .
	$(BIN)/buf format -w

stubs: .venv/lint
	PATH="$(CURDIR)/$(BIN):$$PATH" python -m grpc_tools.protoc -Iprotos \
		--python_out=$(STUBS) --mypy_out=quiet:$(STUBS) protos/twinpath/v1/*.proto
	PATH="$(CURDIR)/$(BIN):$$PATH" python -m grpc_tools.protoc -Iprotos \
		--grpc_python_out=$(STUBS) --mypy_grpc_out=quiet:$(STUBS) protos/twinpath/v1/controller.proto

bench: .venv/bench bytecode
	$(BIN)/python -m benchmarks $(ARGS)

# Where Python is told not to write bytecode, each of a lab's processes would otherwise compile the source again.
bytecode: | $(BIN)/python
	@$(BIN)/python -m compileall -q protos common controller agents

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache .hypothesis .import_linter_cache build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Twinpath needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Each stamp stands for one set of installed packages, at the versions in constraints.txt.
.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Twinpath into .venv ..."
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	@touch $@

# A second environment, with each dependency at its floor in pyproject.toml. GNPy cannot be installed beside those, so its
# floor gets a folder of its own, which goes ahead of .venv's packages on the path.
.venv/oldest/installed: pyproject.toml constraints.txt tests/support/floors.py | $(BIN)/python
	@echo "Installing the oldest versions of Twinpath's dependencies into $(@D) ..."
	$(BIN)/python -m venv --clear $(@D)
	$(BIN)/python tests/support/floors.py > $(@D)/floors.txt
	$(@D)/bin/python -m pip install -q -r $(@D)/floors.txt -e .
	$(@D)/bin/python -m pip install -q --no-deps --target $(@D)/gnpy $$($(BIN)/python tests/support/floors.py gnpy)
	@touch $@

.venv/test .venv/lint .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Twinpath and its $(@F) tools into .venv ..."
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[$(@F)]'
	@touch $@ .venv/base
