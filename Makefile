PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
ESCNN := .venv-escnn
PEERS := .venv-peers
PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile
THREADS := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive
TORCHRUN = OMP_NUM_THREADS=1 $(BIN)/torchrun --nproc-per-node $(PROCESSES) --master-addr 127.0.0.1
BENCHMARKS := \
	$(addprefix speed.,real_pairs template scaling hcp_size manifold_convolution estimates \
		steerable_cost tensor_field_cost) \
	$(addprefix experiments.,known_warps own_files segmentation people unets rotated_functions \
		lesions symmetry capacity own_cohort)

# The chapters read the runs of `make reproduce`, and keep their own unless they are quick to redo.
ifneq ($(DWIGEOM_RUNS)$(wildcard runs)$(filter-out quick,$(DWIGEOM_PROFILE)),)
override DWIGEOM_RUNS := $(if $(filter /%,$(firstword $(DWIGEOM_RUNS))),,$(CURDIR)/)$(or $(DWIGEOM_RUNS),runs)
export DWIGEOM_RUNS
endif

.PHONY: book reproduce gpu-kit test test-slow lint notebooks slides classroom lab escnn benchmarks gpu-check weights clean

book: $(READY)
	$(BIN)/jupyter-book build . --warningiserror --keep-going
	@echo "The book is at $(CURDIR)/_build/html/index.html"

# One paper's tables. LIST=1 names the runs that are left, and ONLY='NAME …' does just those.
reproduce: $(READY)
	$(if $(PAPER),,$(error Name the paper: make reproduce PAPER=steerable, manifold, group or tensor_field))
	@set -f; $(BIN)/python -m benchmarks.reproduce $(PAPER) $(ONLY) $(if $(LIST),--list)

test: $(READY)
	$(THREADS) $(BIN)/python $(PYTEST) -m 'not slow'

# The GPU kernels, killed commands, tables of other programs, templates, T1s, real anatomy, and pages in a browser.
test-slow: $(READY)
	$(THREADS) $(BIN)/python $(PYTEST) -m slow

# Ruff reads the book's code cells as notebooks: a fault in _build/lint/X.ipynb is one in book/*/X.md.
lint: $(READY)
	$(BIN)/ruff check .
	rm -rf _build/lint && mkdir -p _build/lint
	cp $$(grep -l '^```{code-cell}' book/*.md book/*/*.md) _build/lint
	$(BIN)/jupytext --quiet --to ipynb _build/lint/*.md
	$(BIN)/ruff check _build/lint/*.ipynb
	$(BIN)/ruff format --check .
	$(BIN)/mypy dwigeom benchmarks
	$(BIN)/lint-imports

notebooks: $(READY)
	$(BIN)/python book/_ext/notebooks.py notebooks

slides: book
	$(BIN)/python book/_ext/slides.py _build/html

# All that a room with no network needs. The packages suit machines like this one.
classroom: slides
	mkdir -p classroom && cp -R _build/html/. classroom/book
	DWIGEOM_SOURCE=$$(basename _build/html/notebooks/*.whl) $(BIN)/python book/_ext/notebooks.py classroom
	$(BIN)/python -m pip wheel --quiet --constraint constraints.txt --wheel-dir classroom/packages classroom/*.whl jupyterlab
	DWIGEOM_CACHE=classroom/data $(BIN)/python -c 'from dwigeom.datasets import downloads; \
		list(map(downloads.fetch, downloads.registry()))'
	cp book/practice/start.sh classroom

lab: .venv/.lab notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter lab --ServerApp.root_dir=notebooks

# On NumPy 1: the tests that need escnn, the library's quick tests, and escnn's chapter.
escnn: $(ESCNN)/.installed
	$(ESCNN)/bin/python -c 'from escnn import nn'
	$(THREADS) $(ESCNN)/bin/python $(PYTEST) -m 'not slow'
	mkdir -p _build/escnn
	PATH="$(CURDIR)/$(ESCNN)/bin:$$PATH" JUPYTER_PATH="$(CURDIR)/$(ESCNN)/share/jupyter" \
		jupytext --to ipynb --execute --run-path _build/escnn --output _build/escnn/escnn.ipynb \
		book/segmentation/escnn.md

# Needs MRtrix3, ANTs, gfortran, DWIGEOM_TEST_SCANS and an idle machine. Rewrites dwigeom/recorded.
# A benchmark that misses a target is recorded all the same, and makes this fail at the end.
benchmarks: $(READY) $(ESCNN)/.installed $(PEERS)/.installed
	DWIGEOM_RECORD=1 $(MAKE) escnn
	failed=; $(ESCNN)/bin/python -m benchmarks.experiments.ablation --record || failed=experiments.ablation; \
	for name in experiments.networks experiments.images; do \
		$(PEERS)/bin/python -m benchmarks.$$name --record || failed="$$failed $$name"; \
	done; \
	for name in $(BENCHMARKS); do \
		$(BIN)/python -m benchmarks.$$name --record || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "Missed a target or failed: $$failed"; exit 1; }

# Tries the kernels, the full recipes, register and segment on this GPU. Writes _build/gpu-check.md.
gpu-check: $(READY)
	$(BIN)/python -m benchmarks.gpu_check

# Packs what the same check needs on a machine with no network. benchmarks/gpu_kit.py runs it there.
gpu-kit: $(READY)
	$(BIN)/python -m benchmarks.gpu_kit

# Trains one shipped network again, as in `make weights MODEL=voxelmorph`. It resumes if stopped.
# PROCESSES=2 shares each batch between two processes, with one CPU thread each.
weights: $(READY)
	$(if $(MODEL),,$(error Name the model: make weights MODEL=voxelmorph))
	$(BIN)/python -c 'import dwigeom; dwigeom.datasets.sample(fallback=False); dwigeom.datasets.person(9)'
	$(if $(PROCESSES),$(TORCHRUN) -m dwigeom,$(BIN)/dwigeom) train $(MODEL)-shipped -o runs/$(MODEL)-shipped
	cp runs/$(MODEL)-shipped/weights.safetensors dwigeom/models/weights/$(MODEL).safetensors

clean:
	rm -rf _build

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dwigeom needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[book,test]'
	@touch $@

.venv/.lab: $(READY)
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[lab]'
	@touch $@

$(PEERS)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --constraint constraints.txt --editable '.[peers]'
	@touch $@

$(ESCNN)/.installed: pyproject.toml constraints.txt
	@command -v gfortran >/dev/null || { echo "escnn needs gfortran: apt install gfortran, or brew install gcc"; exit 1; }
	$(PYTHON) -m venv $(ESCNN)
	$(ESCNN)/bin/python -m pip install --constraint constraints.txt --editable '.[book,test,escnn]'
	@touch $@
