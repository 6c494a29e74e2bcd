# A distribution's Python is built with optimisations, and runs a node about a third faster than one
# that pyenv compiled. So it is preferred where it will do.
IN_RANGE := (3, 11) <= sys.version_info < (3, 15)
IS_USABLE := import ensurepip, sys; sys.exit(not $(IN_RANGE))
PYTHON ?= $(shell /usr/bin/python3 -c '$(IS_USABLE)' 2>/dev/null && echo /usr/bin/python3 || echo python3)
# For a second Python: make test PYTHON=python3.14 VENV=.venv/3.14
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
# Some tests and benchmarks import ONNX Runtime before infida does.
export ORT_DISABLE_TELEMETRY ?= 1

.PHONY: setup demo test test-all lint bench gpu-check pictures deployments constraints

setup: $(VENV)/.runtime  ## The environment, with all that the commands need

demo: setup  ## Watch models move to the edge, and what they find: make demo PHOTO=yours.jpg
	@$(BIN)/python loadgen/demo.py $(if $(PHOTO),"$(PHOTO)")

LONG := slow or container or browser

test: $(VENV)/.development  ## The quick tests, which need neither Docker nor a browser
	$(BIN)/pytest -n 2 -m "not ($(LONG))"

# Live nodes measure real time, so their tests get the machine to themselves.
test-all: test  ## And the slow, container and browser tests
	$(BIN)/pytest -n 2 --dist=worksteal --durations=10 -m "($(LONG)) and untimed"
	$(BIN)/pytest --durations=25 -m "($(LONG)) and not untimed"

lint: $(VENV)/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.development  ## Every benchmark, or some: make bench ONLY="peers hop"
	$(BIN)/python -m benchmarks $(ONLY)

DEVICE ?= cuda

# Each kind of device has an extra of its name.
gpu-check: $(VENV)/.development  ## Test and measure a card, and write a report: make gpu-check DEVICE=webgpu
	$(INSTALL) --editable '.[dev,$(firstword $(subst :, ,$(DEVICE)))]'
	$(BIN)/python -m benchmarks.gpu_check $(DEVICE)

pictures: $(VENV)/.development  ## Redraw the pictures in the docs, or some: make pictures ONLY="dashboard watch"
	$(BIN)/python -m docs.pictures $(ONLY)

# The GPU file is an override, whose paths count from here; --out would count them from compose/.
deployments: setup  ## Write the committed Compose files again
	$(BIN)/infida deploy compose demo --out compose.yaml
	$(BIN)/infida deploy compose compose/gpu-network.yaml > compose/gpu.yaml
	$(BIN)/infida deploy compose paper-1 --slot-seconds 2 --out compose/paper-1.yaml
	$(BIN)/infida deploy compose paper-2 --slot-seconds 2 --out compose/paper-2.yaml

constraints: $(BIN)/uv  ## Pin the newest versions that pyproject.toml allows
	$(UV) pip compile pyproject.toml --extra dev --universal --python-version 3.11 --upgrade \
		--no-header --no-annotate --quiet --output-file constraints.txt

# uv installs in seconds what takes pip minutes. It trusts the system's certificates, as pip does.
UV := UV_SYSTEM_CERTS=1 $(BIN)/uv
INSTALL := $(UV) pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt
# Every node is a process, and would otherwise compile all its imports again.
unexport PYTHONDONTWRITEBYTECODE

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(not $(IN_RANGE) and "Python 3.11 to 3.14 is needed: make PYTHON=python3.12 ...")'
	@echo "Using $$($(PYTHON) --version) at $$(command -v $(PYTHON)); choose another with: make PYTHON=..."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable '.[all,demo]'
	@touch $@

$(VENV)/.development: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.runtime
