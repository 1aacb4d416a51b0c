RANKS ?= 2
DOCKER ?= docker
BASE ?= debian:trixie-slim

# Installs the package with some extras. Then $$python has it, and its mpiexec comes first on the path.
setup = python=$$(scripts/setup.sh $(1)) && export PATH="$$(dirname "$$python"):$$PATH"

.PHONY: demo test test-slow test-complex lint docs docker

demo:
	@$(call setup) && for demo in biharmonic triharmonic; do \
	  echo "demos/demo_$$demo.py"; mpiexec -n $(RANKS) "$$python" demos/demo_$$demo.py || exit; done

# The serial tests share the cores. Those that start MPI jobs need them all, and so come after.
test:
	@$(call setup,test) && cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	  export BASIX_ALFELD_TEST_CACHE="$$cache" && \
	  "$$python" -m pytest --numprocesses $(RANKS) --dist worksteal -m "not slow and not mpiexec" && \
	  "$$python" -m pytest -m "mpiexec and not slow"

test-slow:
	@$(call setup,test) && "$$python" -m pytest -m slow

# A short suite, in an environment of its own that has DOLFINx's complex build.
test-complex:
	@export SCALARS=complex && $(call setup,test-complex) && \
	  "$$python" -m pytest --numprocesses $(RANKS) -m "not mpiexec" tests/test_complex.py tests/assembly/test_ffcx.py -k "not test_elements or 2-RT or 3-N1E or 2-mixed" && \
	  "$$python" -m pytest -m mpiexec tests/test_complex.py && \
	  mpiexec -n $(RANKS) "$$python" -m pytest -q -p no:cacheprovider tests/test_complex.py

lint:
	@$(call setup,lint) && "$$python" -m ruff check . && "$$python" -m ruff format --check . && "$$python" -m mypy

docs:
	@$(call setup,docs) && "$$python" -m sphinx --fail-on-warning --quiet docs build/html

docker:
	$(DOCKER) build --build-arg BASE=$(BASE) --file docker/Dockerfile --tag basix-alfeld .
	mkdir -p out
	$(DOCKER) run --rm --shm-size 1g --user "$$(id -u):$$(id -g)" --env RANKS=$(RANKS) \
	  --volume "$(CURDIR)/out:/results" basix-alfeld
