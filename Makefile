BIN := .venv/bin
READY := .venv/ready
IMAGE := adaptreg
RANKS := 2
DEMO := demos/cable.py
# As the owner of output/, and with more than the 64 MB of shared memory that MPI would get.
CONTAINER := docker run --rm --init --shm-size 1g --user "$$(id -u):$$(id -g)" \
	--volume "$(CURDIR)/output:/home/user/output"

# uv leaves it to Python to compile what is imported. Without the files, each start takes 5 s more.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo lab test long check format kernels stress bench bench-quick docs pictures lock
.PHONY: test-conda docker docker-demo docker-lab

demo: $(READY)
	$(BIN)/python $(DEMO)

lab: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" sh docker/lab.sh demos/tour.ipynb

# The second run starts mpiexec itself, for 2 and for 3 ranks, and needs the cores alone.
test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --ignore tests/test_ranks.py
	$(BIN)/python -m pytest tests/test_ranks.py

# The quick tests on conda-forge's builds of each supported DOLFINx.
test-conda:
	set -e; for version in 0.10 0.11; do sh scripts/conda_tests.sh $$version; done

# With the slow cases, and the demos at their full size.
long: $(READY)
	ADAPTREG_LONG=1 PYTEST_TIMEOUT=7200 $(MAKE) test

check: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/shellcheck .ci/run docker/*.sh scripts/*.sh
	$(BIN)/hadolint docker/Dockerfile

format: $(READY)
	$(BIN)/python -m ruff check --fix --exit-zero --quiet .
	$(BIN)/python -m ruff format .

# Compiles what every solve needs, which each process of the tests would otherwise do by itself.
kernels: $(READY)
	$(BIN)/python -c "import adaptreg as ar; ar.solve(ar.gallery.cable().problem, rtol=0.1)"

# The bound against independently computed errors, on thousands of random problems.
stress: $(READY)
	ADAPTREG_CASES=3000 $(BIN)/python -m pytest --numprocesses 2 \
		tests/problems/diffusion/test_guarantee.py tests/problems/test_random_features.py \
		tests/problems/diffusion/test_robin_guarantee.py tests/quantities/test_intervals.py \
		tests/problems/test_geometry_guarantee.py

# A name that starts with an underscore is a module that the scripts share.
bench: $(READY)
	$(BIN)/python -m pip install --quiet --requirement benchmarks/requirements.txt
	set -e; for script in benchmarks/[!_]*.py; do echo "== $$script"; $(BIN)/python $$script; done

# The ratios that every change must keep, in about five minutes.
bench-quick: $(READY)
	$(BIN)/python -m pip install --quiet --requirement benchmarks/requirements.txt
	$(BIN)/python benchmarks/whole_runs.py quick

# The manual as a site, in build/html. A warning is an error.
docs: $(READY)
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/html

# The manual's pictures are kept in the repository, so that its pages show them as plain Markdown.
# With 256 colours they take a third of the space.
pictures: $(READY)
	set -e; for demo in cable mesh_file magnetostatics bingham_duct moving_torch recharge; do \
		$(BIN)/python demos/$$demo.py; done
	$(BIN)/python -c "import pathlib, PIL.Image; \
		[PIL.Image.open('output/' + p.name).convert('RGB').quantize().save(p, optimize=True) \
		for p in pathlib.Path('docs/pictures').glob('*.png')]"

lock: $(READY)
	sed -i '2,$$d' constraints.txt
	$(BIN)/python -m pip freeze --exclude-editable | grep -viE '^(ngsolve|netgen)' >> constraints.txt

docker:
	docker build --platform linux/amd64 --file docker/Dockerfile --tag $(IMAGE) .

docker-demo: docker
	mkdir -p output
	$(CONTAINER) $(IMAGE) mpirun -n $(RANKS) python $(DEMO)

docker-lab: docker
	mkdir -p output
	$(CONTAINER) --interactive --tty --publish 127.0.0.1:8888:8888 $(IMAGE)

$(READY): pyproject.toml constraints.txt scripts/setup.sh
	sh scripts/setup.sh
	touch $@
