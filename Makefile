PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test platforms lint install

demo: $(VENV)/.demo
	$(RUN) -m experiments.demo

test: install
	$(RUN) -m pytest -n 2 --dist loadfile --durations=8

# Needs qemu-user, Node, Chromium and its driver.
platforms: install
	$(RUN) -m pytest -m platform tests/backends --durations=8

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

install: $(VENV)/.all

$(RUN):
	$(PYTHON) -m venv $(VENV)

# The demo needs no compiler, and none of the scoring packages.
$(VENV)/.demo: pyproject.toml requirements.txt | $(RUN)
	$(RUN) -m pip install --quiet --constraint requirements.txt --editable ".[plot]"
	touch $@

$(VENV)/.all: pyproject.toml requirements.txt | $(RUN)
	$(RUN) -m pip install --quiet --requirement requirements.txt --editable .
	touch $@ $(VENV)/.demo
