BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test check format stress bench lock

demo: $(READY)
	$(BIN)/python demos/cable.py

# The second run starts mpiexec itself, for 2 and for 3 ranks, and needs the cores alone.
test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --ignore tests/test_ranks.py
	$(BIN)/python -m pytest tests/test_ranks.py

check: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

format: $(READY)
	$(BIN)/python -m ruff check --fix --exit-zero --quiet .
	$(BIN)/python -m ruff format .

# The bound against independently computed errors, on thousands of random problems.
stress: $(READY)
	ADAPTREG_CASES=3000 $(BIN)/python -m pytest --numprocesses 2 tests/diffusion/test_guarantee.py

bench: $(READY)
	$(BIN)/python -m pip install --quiet --requirement benchmarks/requirements.txt
	$(BIN)/python benchmarks/equilibration.py

lock: $(READY)
	sed -i '2,$$d' constraints.txt
	$(BIN)/python -m pip freeze --exclude-editable | grep -viE '^(ngsolve|netgen)' >> constraints.txt

$(READY): pyproject.toml constraints.txt scripts/setup.sh
	sh scripts/setup.sh
	touch $@
