name: epifem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - slepc4py
  - python-gmsh
  - c-compiler
  - numpy
  - scipy
  - sympy
  - mpmath
  - pydantic
  - tomli-w
  - shapely
  - typer
  - rich
  - pyvista
  - pytest
  - hypothesis
  - ruff
  - mypy
  - pip
  - hatchling
