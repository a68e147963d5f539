"""Every library that the package imports is declared, alike for pip and for conda."""

import ast
import re
import sys
import tomllib

from cases import ROOT

# The names of the distributions that differ from those of their modules.
DISTRIBUTIONS = {
    "PIL": "pillow",
    "basix": "fenics-basix",
    "bs4": "beautifulsoup4",
    "dolfinx": "fenics-dolfinx",
    "ffcx": "fenics-ffcx",
    "mpl_toolkits": "matplotlib",
    "ufl": "fenics-ufl",
    "vtkmodules": "vtk",
}
# The names on conda-forge that differ from those on PyPI.
ON_CONDA_FORGE = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base", "vtk": "vtk-base"}


def normalised(name):
    return name.lower().replace("_", "-")


def bounds_by_name(requirements):
    matches = (re.fullmatch(r"([\w.-]+)(.*)", text.replace(" ", "")) for text in requirements)
    return {normalised(match[1]): match[2] for match in matches}


def declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return bounds_by_name(project["dependencies"])


def imported_modules():
    for path in (ROOT / "app").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module


def test_every_imported_library_is_declared():
    packages = {module.partition(".")[0] for module in imported_modules()}
    libraries = packages - sys.stdlib_module_names - {"epifem"}
    needed = {normalised(DISTRIBUTIONS.get(name, name)) for name in libraries}
    assert "numpy" in needed
    assert needed - declared().keys() == {"xarray"}  # which only `to_xarray` needs
    assert "xarray" in (ROOT / "environment.yml").read_text("utf-8")


def test_environment_has_the_same_libraries_with_the_same_bounds():
    text = (ROOT / "environment.yml").read_text("utf-8")
    block = re.search(r"# The libraries of pyproject.toml.*\n((?: +- .*\n)+)", text)[1]
    expected = {ON_CONDA_FORGE.get(name, name): bounds for name, bounds in declared().items()}
    assert bounds_by_name(re.findall(r"- (.*)", block)) == expected
