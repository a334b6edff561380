PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-plugin

demo: $(VENV)/.installed
	$(BIN)/python scripts/demo.py configs/demo.yaml

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open out/site/index.html"

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n 2 --ignore tests/plugin
	$(MAKE) --no-print-directory test-plugin

# A process that has opened a viewer cannot load torch's optimisers or fork, so these run apart.
test-plugin: $(VENV)/.installed-dev
	@if [ "$$(uname)" = Linux ] && ! command -v xvfb-run > /dev/null; then \
		echo "The napari tests are skipped: they need xvfb-run. .ci/run lists the packages."; \
	elif ! $(BIN)/python -c "import PySide6.QtOpenGLWidgets" 2> /dev/null; then \
		echo "The napari tests are skipped: Qt lacks system libraries. .ci/run lists them."; \
	else \
		LIBGL_ALWAYS_SOFTWARE=1 $$(command -v xvfb-run > /dev/null && echo xvfb-run -a) \
			$(BIN)/python -m pytest -q -o addopts=--import-mode=importlib tests/plugin; \
	fi

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-docs: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@

$(VENV)/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev,docs,dask,formats,electron,napari]"
	touch $@ $(VENV)/.installed $(VENV)/.installed-docs
