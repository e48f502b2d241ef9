PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
CUDA = $(abspath $(VENV)/cuda)
WITH_CUDA = JAX_PLATFORMS=cpu PYTHONPATH=$(CUDA) XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CUDA)/nvidia/cu13

.PHONY: demo test outside slow platforms long agents lint install recogniser cuda

demo: $(VENV)/.demo
	$(RUN) -m experiments.demo

test: install
	$(RUN) -m pytest -n 2 --dist loadfile --durations=8

outside: install
	$(RUN) -m pytest -n 2 -m "outside and not (slow or platform)" --durations=8

slow: install
	$(RUN) -m pytest -n 2 -m slow --durations=8

# Needs the packages that .ci/run installs.
platforms: install
	$(RUN) -m pytest -n 2 --dist loadfile -m platform --durations=8

# All three of those, which keeps two cores busy to the end.
long: install
	$(RUN) -m pytest -n 2 --dist loadfile -m "outside or slow or platform" --durations=8

agents: $(VENV)/agents/.all
	$(VENV)/agents/bin/python -m pytest -o addopts= --noconftest tests/integrations --durations=8

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

install: $(VENV)/.all

recogniser: $(VENV)/whisper

# XLA's GPU compiler, with no GPU. The plug-in stays apart, so that nothing else loads it.
cuda: install $(VENV)/cuda
	$(WITH_CUDA) $(RUN) -m pytest -m platform tests/evaluation/test_described_gpu.py --durations=8

$(VENV)/cuda: requirements.txt | $(RUN)
	$(RUN) -m pip install --quiet --upgrade --no-deps --target $@ nvidia-cuda-nvcc nvidia-nvvm \
		$(foreach part,plugin pjrt,jax-cuda13-$(part)==$(shell sed -n 's/^jax==//p' requirements.txt))

# Only the conversion needs PyTorch, so it gets an environment of its own.
$(VENV)/whisper: | $(RUN)
	$(PYTHON) -m venv $@-tools
	$@-tools/bin/pip install --quiet torch==2.13.0 transformers==5.27.1 ctranslate2==4.9.4
	$@-tools/bin/ct2-transformers-converter --model openai/whisper-base --copy_files tokenizer.json \
		--force --output_dir $@-tools/model
	mv $@-tools/model $@
	rm -r $@-tools

# The frameworks' pins differ from ours, so they too get an environment of their own.
$(VENV)/agents/.all: pyproject.toml tests/integrations/requirements.txt | $(RUN)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --requirement tests/integrations/requirements.txt --editable .
	touch $@

$(RUN):
	$(PYTHON) -m venv $(VENV)

# The demo needs no compiler, and none of the scoring packages.
$(VENV)/.demo: pyproject.toml requirements.txt | $(RUN)
	$(RUN) -m pip install --quiet --constraint requirements.txt --editable ".[plot]"
	touch $@

$(VENV)/.all: pyproject.toml requirements.txt | $(RUN)
	$(RUN) -m pip install --quiet --requirement requirements.txt --editable .
	touch $@ $(VENV)/.demo
