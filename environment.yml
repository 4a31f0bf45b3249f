# The full stack with no root: MPI, parallel HDF5 and PETSc. See docs/clusters.md for the commands.
# Name the MPI after the file, as "openmpi=5" or "mpich". `pip install .` then adds the rest.
name: wxctl
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - pip
  - c-compiler
  - make
  - mpi4py
  - h5py=*=mpi*
  - petsc=*=real*
  - petsc4py
  # netCDF4 is left to pip: conda-forge's 1.7.4 cannot be imported beside its petsc4py 3.25.
