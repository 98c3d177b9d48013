PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv/peers
JOBS ?= auto
# Without cached bytecode, each of the many processes spends seconds compiling pandas and scipy.
unexport PYTHONDONTWRITEBYTECODE
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
BENCHMARKS := $(wildcard nbs/evidence/benchmark_*.ipynb)
OVERVIEWS := $(addprefix nbs/evidence/,$(addsuffix .ipynb,coverage scoreboard corrections benchmarks))
STUDIES := $(filter-out $(BENCHMARKS) $(OVERVIEWS),$(wildcard nbs/evidence/*.ipynb))

# uv is quick; pip is the fallback where only pip knows the way to the packages.
install = $(BIN)/uv pip install -q -p $(1)/bin/python $(2) || $(1)/bin/python -m pip install -q $(2)

.PHONY: run test lab book lint replicate benchmark

run: .venv/book.done
	@$(BIN)/python .ci/chapter nbs/applications/us_states.ipynb

test: .venv/dev.done
	$(ONE_THREAD) $(BIN)/pytest -q -n $(JOBS) --dist worksteal

lab: .venv/book.done
	$(BIN)/jupyter lab nbs/index.ipynb

book: .venv/dev.done
	$(BIN)/sphinx-build -q -W --keep-going -E -d _build/doctrees nbs _build/html
	@echo "The book is in _build/html/index.html"

lint: .venv/dev.done
	$(BIN)/ruff check . .ci/nb .ci/chapter .ci/synced
	$(BIN)/ruff format --check -q . .ci/nb .ci/chapter .ci/synced
	$(BIN)/mypy
	$(BIN)/python .ci/synced

# These two rewrite data/evidence/ and the notebooks that show it.
replicate: .venv/dev.done
	$(ONE_THREAD) SPATIALPANEL_REFRESH=1 SPATIALPANEL_JOBS=$${SPATIALPANEL_JOBS:-2} \
	  $(BIN)/python .ci/nb execute $(STUDIES)
	$(BIN)/python .ci/nb execute $(OVERVIEWS)

benchmark: .venv/dev.done $(PEERS)/spreg.done $(PEERS)/pydynpd.done
	$(ONE_THREAD) SPATIALPANEL_REFRESH=1 SPATIALPANEL_PEERS=$(abspath $(PEERS)) \
	  $(BIN)/python .ci/nb execute $(BENCHMARKS)
	$(BIN)/python .ci/nb execute $(OVERVIEWS)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q uv

.venv/book.done .venv/dev.done: .venv/%.done: pyproject.toml | $(BIN)/uv
	$(call install,.venv,-e '.[$*]')
	@touch $@

spreg := spreg
pydynpd := pydynpd==0.2.2 'numpy<2' 'pandas<3' 'scipy<1.18'
$(PEERS)/spreg.done $(PEERS)/pydynpd.done: $(PEERS)/%.done: | $(BIN)/uv
	$(PYTHON) -m venv $(PEERS)/$*
	$(call install,$(PEERS)/$*,$($*))
	@touch $@
