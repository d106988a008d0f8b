PYTHON ?= python3
BIN := .venv/bin
OFFLINE := tests/runners/offline.sh
NEWEST_PYTHON := 3.14
FETCH := $(BIN)/python -m pip download --quiet --disable-pip-version-check

.PHONY: demo demo-flink test test-slow test-flink test-flink-floor test-stores test-dataflow test-install jars fuzz lint bench plots

demo: .venv/.demo
	$(BIN)/python -m pipelines.flights

# Beam's Java servers listen on every interface, so they get a network of their own where they can.
demo-flink: .venv/.flink
	$(BIN)/python -m pipelines.cluster.tools flink beam kafka
	@if $(OFFLINE) true 2>/dev/null; then confined=$(OFFLINE); else \
		echo "No network namespace here: while this runs, other hosts can reach Beam's servers."; fi; \
	exec $$confined $(BIN)/python -m pipelines.flights_on_flink

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 -m "not slow" --kernels=check

test-slow: .venv/.test
	$(BIN)/python -m pytest -q -n 2 -m slow --kernels=check

jars: .venv/.test
	$(BIN)/python -m pipelines.cluster.tools

test-flink: jars
	$(OFFLINE) $(BIN)/python -m pytest -q -m flink tests/runners

# With the oldest Beam that pyproject.toml allows, which is the job server's own version.
test-flink-floor: .venv-floor/.installed
	.venv-floor/bin/python -m pipelines.cluster.tools flink beam kafka
	$(OFFLINE) .venv-floor/bin/python -m pytest -q -m flink -k "not bounded" \
		$(addprefix tests/runners/test_,transforms.py crashes.py::test_killed_worker examples.py::test_build)

test-stores: .venv/.stores
	$(OFFLINE) $(BIN)/python -m pytest -q -m stores tests/store tests/transforms/storage

test-dataflow: .venv-dataflow/.installed
	rm -rf .tools/dist
	.venv-dataflow/bin/python -m build --quiet --outdir .tools/dist
	WHEEL=$$(echo "$(CURDIR)"/.tools/dist/*.whl) \
	$(OFFLINE) .venv-dataflow/bin/python -m pytest -q -m dataflow tests/runners/test_dataflow.py \
		tests/transforms/summarizing/test_dataframe.py

# Fetches the newest and the oldest dependencies first, so that the installs need no network.
test-install: .venv/.install .tools/wheels/.fetched
	$(OFFLINE) $(BIN)/python -m pytest -q -m install tests/install

# Each round has its own seed and process, since atheris leaks the arrays that comparisons make.
FUZZ_ROUNDS ?= 1
fuzz: .venv/.fuzz
	for seed in $$(seq $(FUZZ_ROUNDS)); do \
		PYTHONHASHSEED=0 $(BIN)/python -m tests.fuzz -runs=4000 -seed=$$seed || exit; \
	done

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m pipelines.cluster.tools flink beam kafka sql
	$(OFFLINE) $(BIN)/python -m benchmarks

plots: .venv/.bench
	$(BIN)/python -m benchmarks.plots

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.PRECIOUS: .venv/.%
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

# Apart from .venv, so that the other tests show that nothing needs Google's libraries.
.venv-dataflow/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-dataflow
	.venv-dataflow/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[dataflow]'
	touch $@

.venv-floor/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-floor
	.venv-floor/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[test]' \
		$$(.venv-floor/bin/python tests/install/floors.py | grep apache-beam)
	touch $@

.tools/python/bin/python:
	if python$(NEWEST_PYTHON) -V 2>/dev/null; then python$(NEWEST_PYTHON) -m venv .tools/python; else \
		micromamba create --quiet --yes --prefix "$(CURDIR)/.tools/python" \
			--channel conda-forge python=$(NEWEST_PYTHON) pip; fi

.tools/wheels/.fetched: pyproject.toml | $(BIN)/python .tools/python/bin/python
	rm -rf $(@D)
	$(FETCH) --dest $(@D) . setuptools wheel
	$(FETCH) --dest $(@D) '.[test]' $$($(BIN)/python tests/install/floors.py)
	.tools/python/bin/python -m pip download --quiet --disable-pip-version-check --dest $(@D) '.[test]'
	touch $@
