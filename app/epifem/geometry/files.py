"""Gmsh's own files: `.geo` scripts and `.msh` meshes."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import gmsh
import numpy as np

from epifem.geometry.mesh import Mesh, Plan
from epifem.geometry.session import (
    ELEMENTS,
    MeshingError,
    extract,
    generate,
    is_tangled,
    session,
)

# Words of the .geo language that run programs, or read or write other files.
_REACHING_OUT = re.compile(
    r"\b(System|SystemCall|NonBlockingSystemCall|OnelabRun|Include|Merge\w*|Save\w*|Print\w*"
    r"|ShapeFromFile|ListFromFile|CreateDir|RenameFile|DeleteFile|Plugin|General|Solver|Exit"
    r"|Sleep|GetValue|GetString\w*|ExternalProcess|CommandLine|FileName|Field\s*\[[^]]*]\s*=\s*"
    r"(?:Structured|PostView))\b"
)
_COMMENT_OR_TEXT = re.compile(r"//[^\n]*|/\*.*?\*/|\"[^\"]*\"|'[^']*'", re.DOTALL)


def mesh_script(path: Path, plan: Plan) -> Mesh:
    """The mesh of a `.geo` script. The script's own sizes hold where they are smaller."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    code = _COMMENT_OR_TEXT.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    if found := _REACHING_OUT.search(code):
        line = code.count("\n", 0, found.start()) + 1
        raise MeshingError(
            f'Line {line} uses "{found[0]}", but a script may only describe geometry. Remove it.'
        )
    with _opened(path, text):
        generate(plan)
        if is_tangled():
            raise MeshingError("Its curved cells are tangled. Give a smaller `size`.")
        return extract()


def read_msh(path: Path, plan: Plan) -> Mesh:
    """The mesh in a `.msh` file, refined as planned."""
    with path.open("rb") as file:
        if not file.read(11).startswith(b"$MeshFormat"):  # Gmsh would run it as a script
            raise MeshingError("It is not a Gmsh mesh. Save it from Gmsh in the MSH format.")
    with _opened(path, None):
        if plan.refinements and extract().curved:
            raise MeshingError("A curved mesh cannot be refined. Give its .geo script instead.")
        for _ in range(plan.refinements):
            gmsh.model.mesh.refine()
        return extract()


def write_msh(mesh: Mesh, path: Path) -> None:
    """Save a mesh with its groups and roads, in the MSH 4.1 format."""
    dimension = mesh.dimension
    with session():
        habitat = gmsh.model.addDiscreteEntity(dimension)
        points = np.pad(mesh.points, ((0, 0), (0, 3 - dimension)))
        gmsh.model.mesh.addNodes(dimension, habitat, np.arange(len(points)) + 1, points.ravel())
        kind, order = list(ELEMENTS[dimension].items())[mesh.curved]
        cells = mesh.cells[:, np.argsort(order)] + 1
        gmsh.model.mesh.addElementsByType(habitat, kind, [], cells.ravel())
        gmsh.model.addPhysicalGroup(dimension, [habitat], name="habitat")
        for name, facets in {**mesh.groups, **mesh.roads}.items():
            part = gmsh.model.addDiscreteEntity(dimension - 1)
            kind = next(iter(ELEMENTS[dimension - 1]))
            gmsh.model.mesh.addElementsByType(part, kind, [], facets.ravel() + 1)
            gmsh.model.addPhysicalGroup(dimension - 1, [part], name=name)
        gmsh.write(str(path))


@contextmanager
def _opened(path: Path, text: str | None) -> Iterator[None]:
    """Gmsh with a copy of the file loaded. It would also run any NAME.opt beside the original."""
    with TemporaryDirectory() as folder, session():
        copy = Path(folder, "habitat" + path.suffix.lower())
        shutil.copyfile(path, copy) if text is None else copy.write_text(text + "\n", "utf-8")
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            raise Exception(str(error).replace(str(copy), path.name)) from None
        yield
