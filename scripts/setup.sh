#!/bin/sh
# Installs this checkout with the extras in $1, and prints the Python that has it.
# It uses the DOLFINx of $PYTHON if there is one. Otherwise it makes .venv, with conda-forge's build
# if micromamba is at hand, or else with the extra `dolfinx`. With SCALARS=complex, the DOLFINx must
# be complex, and the folder and the extra have the suffix -complex.
set -eu
cd "$(dirname "$0")/.."
extras=${1:-}
python=${PYTHON:-python3}
scalars=${SCALARS:-real}
suffix=$([ "$scalars" = real ] || echo -complex)
venv=.venv$suffix

holds() { "$1" -c "import sys, platform; sys.exit(not ($2))" 2>/dev/null; }
fail() { echo "$1" >&2; exit 1; }
new_venv() {
  echo "Making $venv" >&2
  "$@" $venv >&2 || { rm -rf $venv; fail "Could not make $venv. On Debian or Ubuntu, install python3-venv."; }
}
from_conda_forge() {
  echo "Installing DOLFINx from conda-forge" >&2
  # Left to itself the solver may choose BLIS, with which MUMPS's solves take over twice as long.
  micromamba create --yes --quiet --prefix "$PWD/$venv/conda" --override-channels --channel conda-forge \
    fenics-dolfinx=0.11 "petsc=*=${scalars}_*" 'libblas=*=*openblas' mpich python=3.12 >&2 || { rm -rf $venv; return 0; }
  new_venv $venv/conda/bin/python -m venv --system-site-packages
  # MPICH's mpiexec looks for its proxy beside the name that it was called by.
  ln -s ../conda/bin/mpiexec ../conda/bin/hydra_pmi_proxy $venv/bin/
}

command -v "${CC:-cc}" >/dev/null || fail "There is no C compiler. Install GCC or Clang, or name one in CC."
if version=$("$python" -c 'from mpi4py import MPI; import dolfinx; print(dolfinx.__version__)' 2>/dev/null) &&
  { [ "$scalars" = real ] || holds "$python" "__import__('dolfinx').default_scalar_type.__name__ == 'complex128'"; } &&
  case $version in 0.[0-9].* | 0.10.*) echo "DOLFINx $version is older than 0.11." >&2; false ;; esac
then
  # Install into a venv or a conda environment, but never into the system's Python.
  if ! holds "$python" "sys.prefix != sys.base_prefix or __import__('os').path.isdir(sys.prefix + '/conda-meta')"; then
    [ -x $venv/bin/python ] || new_venv "$python" -m venv --system-site-packages
    python=$PWD/$venv/bin/python
  fi
else
  if [ ! -x $venv/bin/python ] && command -v micromamba >/dev/null; then from_conda_forge; fi
  if [ ! -x $venv/bin/python ]; then
    for candidate in "$python" .venv/bin/python python3.12 python3.13 python3.14 "$(uv python find 2>/dev/null || true)" none; do
      holds "$candidate" "sys.version_info >= (3, 12) and (sys.platform, platform.machine()) == ('linux', 'x86_64')" && break
    done
    [ "$candidate" != none ] || fail "Found neither DOLFINx 0.11 nor Python 3.12 or later on Linux x86-64, for which there is a wheel.
Install DOLFINx 0.11 (conda install -c conda-forge fenics-dolfinx=0.11), activate it, and run this again."
    new_venv "$candidate" -m venv
  fi
  python=$PWD/$venv/bin/python
  [ -d $venv/conda ] || extras=dolfinx$suffix${extras:+,$extras}
fi

python=$("$python" -c 'import sys; print(sys.executable)')
stamp=build/installed-$( (echo "$python $extras $PWD"; cat pyproject.toml) | cksum | cut -d ' ' -f 1)
if [ ! -e "$stamp" ] || ! "$python" -I -c 'import basix_alfeld' 2>/dev/null; then
  echo "Installing basix-alfeld${extras:+[$extras]} for $python" >&2
  # Keep the versions that an installed DOLFINx was built with.
  mkdir -p build
  "$python" -m pip list --format=freeze | grep -E -i '^(fenics[-_]|numpy=)' >build/constraints.txt || true
  "$python" -m pip install --quiet --constraint build/constraints.txt --editable ".${extras:+[$extras]}" >&2
  # It asks for DOLFINx by a name that the wheel does not have.
  case ,$extras, in *,test,*) "$python" -m pip install --quiet --no-deps io4dolfinx fenicsx-compat >&2 ;; esac
  touch "$stamp"
fi
echo "$python"
