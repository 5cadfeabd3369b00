#!/usr/bin/env bash
# Build PETSc and Firedrake on Debian, from Debian's packages and PyPI alone.
# usage: install-firedrake.sh [PREFIX]      then: . PREFIX/env.sh
# Each finished stage leaves a stamp, so running it again resumes an interrupted build.
set -euo pipefail

prefix=$(realpath -m "${1:-${FIREDRAKE_ROC_ENV:-$HOME/.cache/firedrake-roc}}")
firedrake_version=2026.10.0
petsc_version=3.26.0 # the petsc4py version that this Firedrake pins
packages=(
  build-essential gfortran cmake ninja-build pkg-config bison flex ca-certificates
  python3-dev python3-venv openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev
  zlib1g-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev
)

fail() {
  echo "install-firedrake.sh: $*" >&2
  exit 1
}

system_packages() {
  local missing=() sudo=() package
  for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)); then
    command -v sudo >/dev/null || fail "ask an administrator to run: apt-get install ${missing[*]}"
    sudo=(sudo)
  fi
  echo "==> Debian packages: ${missing[*]}"
  "${sudo[@]}" dpkg --configure -a
  "${sudo[@]}" apt-get update
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y --no-install-recommends "${missing[@]}"
}

environment() {
  printf 'export PATH=%q:"$PATH" PETSC_DIR=%q PETSC_ARCH=\n' "$prefix/venv/bin" "$prefix/petsc"
  echo "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"
  echo "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
  echo "export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_plm_rsh_agent=\${OMPI_MCA_plm_rsh_agent:-ssh:false}"
}

build_tools() {
  /usr/bin/python3 -m venv "$prefix/venv"
  hash -r
  pip install --upgrade pip "setuptools>=77" wheel cython numpy mpi4py pkgconfig pybind11 petsctools
}

# PyPI's petsc source package is a whole PETSc tree.
petsc_source() {
  mkdir -p "$prefix/src"
  pip download --no-deps --no-binary petsc --dest "$prefix/src" "petsc==$petsc_version"
  tar xzf "$prefix/src/petsc-$petsc_version.tar.gz" -C "$prefix/src"
}

in_petsc_tree() {
  local tree=$prefix/src/petsc-$petsc_version
  (cd "$tree" && PETSC_DIR=$tree PETSC_ARCH=arch-opt "$@")
}

# Debian's hypre is too old for this PETSc, so GAMG is the algebraic multigrid.
petsc_configure() {
  local hdf5
  hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
  in_petsc_tree python ./configure --prefix="$prefix/petsc" \
    --with-debugging=0 --with-fortran-bindings=0 --with-c2html=0 --with-x=0 \
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-zlib \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    --with-hdf5-lib="[$hdf5/libhdf5.so,$hdf5/libhdf5_hl.so]" \
    --with-mumps --with-scalapack-lib=-lscalapack-openmpi \
    --with-ptscotch-include=/usr/include/scotch \
    --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr" \
    --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
}

petsc_compile() {
  in_petsc_tree make MAKE_NP="$(env -u OMP_NUM_THREADS nproc)" all # nproc obeys that variable
  in_petsc_tree make install
}

# With build isolation, pip spends minutes on an old mpi4py for h5py.
# Cached wheels may be linked against another PETSc.
compile() { pip install --no-cache-dir --no-build-isolation --no-deps "$@"; }

bindings() {
  CFLAGS="-O1 -g0" compile "petsc4py==$petsc_version" &
  local petsc4py=$!
  CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON compile --no-binary h5py h5py
  pip install --no-cache-dir libsupermesh firedrake-rtree
  wait "$petsc4py"
}

firedrake() {
  CFLAGS="-O2 -g0" compile "firedrake==$firedrake_version"
  pip install "firedrake[check]==$firedrake_version"
  python -c "import firedrake"
}

command -v apt-get >/dev/null ||
  fail "this needs Debian. Elsewhere, see https://www.firedrakeproject.org/install"

cat <<EOM
Installing Firedrake $firedrake_version and PETSc $petsc_version in $prefix.
This takes about 20 minutes on 2 cores and 2 GB of disk, once. If it is interrupted, run it again.
Those of these Debian packages that are missing will be installed too (with sudo, unless you are root):
  ${packages[*]}
EOM

mkdir -p "$prefix/stamps"
exec 9>"$prefix/lock"
flock 9
system_packages
eval "$(environment)"
for stage in build_tools petsc_source petsc_configure petsc_compile bindings firedrake; do
  [[ -e $prefix/stamps/$stage ]] && continue
  echo "==> $stage"
  "$stage"
  touch "$prefix/stamps/$stage"
done
rm -rf "$prefix/src"
# Written last: its presence means that the build is whole.
environment >"$prefix/env.sh"
echo "Done. Activate it with: . $prefix/env.sh"
