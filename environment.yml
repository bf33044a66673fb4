# cwave-petsc on conda-forge's PETSc, with the readers of all file formats. In a checkout:
#
#   conda env create -f environment.yml
#   conda activate cwave
name: cwave
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - pip
  - petsc=*=*real*
  - petsc4py>=3.18
  - mpich
  - mpi4py>=3.1
  - numpy>=1.24
  - scipy>=1.10
  - llvmlite>=0.45
  - matplotlib-base>=3.6
  - pillow>=9
  - psutil>=5.9
  - orjson>=3.8
  - tqdm>=4.64
  # For modes, and for problems from formulas.
  - slepc4py>=3.18
  - sympy>=1.11
  # For HDF5, NetCDF, NIfTI and MATLAB 7.3 files.
  - h5py>=3.7
  - netcdf4>=1.6
  - nibabel>=5
  - xarray>=2023.1
  - pip:
      - --editable .
