PYTHON ?= python3
BIN := .venv/bin
OFFLINE := tests/runners/offline.sh
FETCH := $(BIN)/python -m pip download --quiet --disable-pip-version-check
PRISM := github.com/apache/beam/sdks/v2/go/cmd/prism

.PHONY: demo test test-slow test-flink test-stores test-dataflow test-install fuzz lint bench plots

demo: .venv/.demo
	$(BIN)/python -m pipelines.flights

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: .venv/.test
	$(BIN)/python -m pytest -q -n 2 -m slow

test-flink: .venv/.test
	$(BIN)/python -m pipelines.cluster.tools
	$(OFFLINE) $(BIN)/python -m pytest -q -m flink tests/runners
	version=$$($(BIN)/python -c 'from importlib.metadata import version; print(version("apache-beam"))') && \
	export GOBIN="$(CURDIR)/.tools/beam-$$version" && \
	{ test -x "$$GOBIN/prism" || go install $(PRISM)@v$$version; } && \
	PRISM="$$GOBIN/prism" $(OFFLINE) $(BIN)/python -m pytest -q -m portable tests/runners

test-stores: .venv/.stores
	$(OFFLINE) $(BIN)/python -m pytest -q -m stores tests/transforms/storage

test-dataflow: .venv-dataflow/.installed
	rm -rf .tools/dist
	.venv-dataflow/bin/python -m build --quiet --outdir .tools/dist
	WHEEL=$$(echo "$(CURDIR)"/.tools/dist/*.whl) \
	$(OFFLINE) .venv-dataflow/bin/python -m pytest -q -m dataflow tests/runners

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

bench: .venv/.bench
	$(BIN)/python -m benchmarks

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

.tools/wheels/.fetched: pyproject.toml | $(BIN)/python
	rm -rf $(@D)
	$(FETCH) --dest $(@D) . setuptools wheel
	$(FETCH) --dest $(@D) '.[test]' $$($(BIN)/python tests/install/floors.py)
	touch $@
