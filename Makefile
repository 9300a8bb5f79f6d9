PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint docs cautions lab calibration stress speed mutations

demo: .venv/has-all
	$(BIN)/python -m surrokit.demo

lab: .venv/has-all
	$(BIN)/python -m surrokit_widgets
	$(BIN)/jupyter lab --notebook-dir=notebooks --LabApp.default_url=/lab/tree/start.ipynb $(if $(filter 0,$(shell id -u)),--allow-root) $(ARGS)

quick: .venv/has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses=4 --dist=loadfile -m "not slow" $(ARGS)

test: .venv/has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses=4 --dist=loadfile $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python widgets/extension/builder.py lint

docs: .venv/has-docs
	$(BIN)/python -m docs.tools $(ARGS)

cautions: .venv/has-docs
	$(BIN)/python -m docs.tools.cautions

calibration: .venv/has-benchmarks
	$(BIN)/python -m benchmarks.calibration $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.calibration.recipes)

stress: .venv/has-dev
	$(BIN)/python -m benchmarks.stress $(ARGS)

speed: .venv/has-benchmarks
	$(BIN)/python -m benchmarks.speed $(ARGS)

mutations: .venv/has-dev
	$(BIN)/python -m benchmarks.mutations $(ARGS)

# One marker for each extra, so that a target installs only what it needs, and only once.
# An editable install copies the extension, so a change to it installs again.
.venv/has-%: pyproject.toml $(wildcard $(addprefix widgets/extension/,*.json *.js *.css *.py src/*))
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "surrokit needs Python 3.11 or later: set PYTHON")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ $(if $(filter dev benchmarks,$*),.venv/has-docs .venv/has-all)
