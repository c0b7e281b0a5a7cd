BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-label test-napari lint

demo: .venv/with-core
	$(BIN)/neuron-monai simulate -o demo/cell.tif --overwrite
	$(BIN)/neuron-monai trace demo/cell.tif -o demo/traces --overwrite
	@echo "The neuron is demo/traces/cell.swc, and its picture is demo/traces/cell.png"

test: .venv/with-test
	$(PYTEST) -p no:pytest-qt --ignore tests/napari_plugin

# Qt's offscreen platform has no OpenGL, so the window opens on a virtual screen if there is one.
test-napari: .venv/with-test-napari
	OMP_NUM_THREADS=1 $(if $(shell command -v xvfb-run),xvfb-run -a -s "-screen 0 1400x900x24") \
		$(BIN)/python -m pytest -q tests/napari_plugin

# MONAI Label needs numpy 1.26, so it has an environment of its own.
test-label: .venv-label/with-label
	.venv-label/bin/python -m pytest -q tests/label_app tests/tracing/default/test_tracer.py

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/with-core: pyproject.toml
	scripts/make_env.sh .venv && touch $@

.venv/with-test: pyproject.toml
	scripts/make_env.sh .venv cluster,formats,test && touch $@

.venv/with-test-napari: pyproject.toml
	scripts/make_env.sh .venv test-napari && touch $@

.venv/with-dev: pyproject.toml
	scripts/make_env.sh .venv dev && touch $@

.venv-label/with-label: pyproject.toml
	scripts/make_env.sh .venv-label label && .venv-label/bin/pip install -q pytest hypothesis && touch $@
