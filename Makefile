PYTHON ?= python3

extras_demo = sklearn
extras_test = test,lint
extras_imports = test
extras_accelerator = test
extras_bench = bench
extras_docs = docs
extras_gpu = gpu-check

.PHONY: demo test test-imports test-accelerator lint docs gpu-check bench notebooks table
.PRECIOUS: .venv-%/ready

demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile $(ARGS)

test-imports: .venv-imports/ready
	.venv-imports/bin/python -m pytest -qq --collect-only

# PLUGIN is JAX's build for the accelerator, such as "jax[tpu]".
PLUGIN ?= $(if $(shell command -v nvidia-smi),jax[cuda12],jax)
test-accelerator: .venv-accelerator/ready
	.venv-accelerator/bin/python -m pip install --quiet "$(PLUGIN)"
	.venv-accelerator/bin/python -m pytest -q --accelerator tests/paths/test_table.py $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-docs/ready
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" mkdocs build

# It needs Linux, and no GPU.
gpu-check: .venv-gpu/ready
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 .venv-gpu/bin/python -m bench.gpu

# For example: make bench NAME=radial
bench: .venv-bench/ready
	.venv-bench/bin/python -m bench.$(or $(NAME),radial) $(ARGS)

notebooks: .venv-test/ready
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

table: .venv-test/ready
	.venv-test/bin/python -c "from vmfjax._radial.table import rebuild; rebuild()"

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[$(extras_$*)]"
	touch $@
