"""Files as VTK, DOLFINx and Gmsh write them, each of which holds a rectangle of 3 by 2."""

import gmsh
import numpy as np
import pytest
import pyvista
from mpi4py import MPI

import epifem
from epifem.geometry.meshers.gmsh_session import session

CORNERS = np.array([[0, 0, 0], [3, 0, 0], [3, 2, 0], [0, 2, 0]], float)
OUTLINE = """Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Point(3) = {3, 2, 0}; Point(4) = {0, 2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


def measured(path, region=None, **domain):
    parameters = {"share": f"inside('{region}')"} if region else {}
    return epifem.mesh({"domain": {"file": path, **domain}, "parameters": parameters})


def grid(labels=(1, 2, 2, 2, 2, 2)):
    image = pyvista.ImageData(dimensions=(4, 3, 1))
    image.cell_data["zone"] = np.asarray(labels)
    return image


KINDS = {
    "vti": grid,
    "vtr": lambda: grid().cast_to_rectilinear_grid(),
    "vts": lambda: grid().cast_to_structured_grid(),
    "vtu": lambda: grid().cast_to_unstructured_grid(),
    "vtp": lambda: grid().extract_surface(algorithm="geometry").triangulate(),
}


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("is_legacy", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_data_set_is_read_with_its_labels(kind, is_legacy, is_binary, tmp_path):
    KINDS[kind]().save(path := tmp_path / f"a.{'vtk' if is_legacy else kind}", binary=is_binary)
    mesh = measured(path, region=1)
    assert (mesh.measure, mesh.means["share"]) == pytest.approx((6, 1 / 6))
    assert mesh.warnings == ()


@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u4", "i4", "u8", "f4", "?", "U1"])
def test_labels_may_be_of_any_type(kind, suffix, tmp_path):
    labelled = grid(np.array([1, 0, 0, 1, 0, 0]).astype(kind)).cast_to_unstructured_grid()
    labelled.save(path := tmp_path / f"a.{suffix}")
    assert measured(path, region=1).means["share"] == pytest.approx(1 / 3)


def test_strips_polygons_and_polylines_are_cut_up(tmp_path):
    points = np.array([*CORNERS, [1, 1, 0], [0, 1, 0], [1, 2, 0]])
    # An L, a strip that fills its notch, and a line along the bottom and the right.
    shapes = pyvista.PolyData(
        points, faces=[6, 0, 1, 2, 6, 4, 5], strips=[4, 5, 4, 3, 6], lines=[3, 0, 1, 2]
    )
    shapes.cell_data["part"] = ["shore", "field", "wood"]
    shapes.save(path := tmp_path / "a.vtp")
    mesh = measured(path, region="wood")
    assert mesh.boundaries == pytest.approx({"shore": 5, "all": 10})
    assert (mesh.measure, mesh.means["share"]) == pytest.approx((6, 1 / 6))


def test_blocks_are_joined_where_they_touch(tmp_path):
    halves = [grid().extract_cells(cells) for cells in ([0, 1, 2], [3, 4, 5])]
    pyvista.MultiBlock(halves).save(path := tmp_path / "a.vtm")
    mesh = measured(path, region=1)
    assert (mesh.measure, mesh.boundaries["all"]) == pytest.approx((6, 10))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_each_file_that_dolfinx_writes_is_read(cell, tmp_path):
    from dolfinx import io, mesh

    rectangle = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 2]], [2, 2], mesh.CellType[cell])
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(rectangle)
    assert {path.suffix for path in tmp_path.iterdir()} == {".pvd", ".pvtu", ".vtu"}
    for path in tmp_path.iterdir():
        assert measured(path).boundaries == pytest.approx({"all": 10})


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
def test_file_that_is_cut_short_is_never_read_in_part(suffix, is_binary, tmp_path, capfd):
    KINDS["vtu"]().save(path := tmp_path / f"a.{suffix}", binary=is_binary)
    whole = path.read_bytes()
    refusals = 0
    for length in range(0, len(whole), len(whole) // 23):
        path.write_bytes(whole[:length])
        try:
            assert measured(path).measure == pytest.approx(6)
        except epifem.StudyError:
            refusals += 1
    assert refusals > 15 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("is_binary", [0, 1])
@pytest.mark.parametrize("how", ["plain", "parametric", "partitioned", "periodic", "with data"])
def test_each_way_in_which_gmsh_saves_keeps_the_groups(how, is_binary, version, tmp_path):
    path = tmp_path / "a.msh"
    with session():
        wood, field = (gmsh.model.occ.addRectangle(x, 0, 0, w, 2) for x, w in ((0, 1), (1, 2)))
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        left, right, bottom = (
            [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*low, -1, *high, 1, dim=1)]
            for low, high in (((-1, -1), (0.1, 3)), ((2.9, -1), (4, 3)), ((-1, -1), (4, 0.1)))
        )
        gmsh.model.addPhysicalGroup(2, [wood, field], name="land")
        gmsh.model.addPhysicalGroup(2, [wood], name="forêt")
        gmsh.model.addPhysicalGroup(1, bottom, name="shore")
        gmsh.model.addPhysicalGroup(1, bottom + left, tag=40)
        if how == "periodic":
            shift = np.eye(4) + 3 * np.eye(4, k=3)
            gmsh.model.mesh.setPeriodic(1, right, left, shift.ravel())
        gmsh.model.mesh.generate(2)
        if how == "partitioned":
            gmsh.model.mesh.partition(3)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", is_binary)
        gmsh.option.setNumber("Mesh.SaveParametric", how == "parametric")
        gmsh.write(str(path))
        if how == "with data":
            view = gmsh.view.add("heights")
            gmsh.view.addModelData(view, 0, "epifem", "NodeData", [1], [[2.5]])
            gmsh.view.write(view, str(path))
    mesh = measured(path, region="forêt")
    assert mesh.boundaries == pytest.approx({"shore": 3, "40": 5, "all": 10})
    assert (mesh.measure, mesh.means["share"]) == pytest.approx((6, 1 / 3))
    assert mesh.warnings == ()


@pytest.mark.parametrize(
    "script",
    [
        OUTLINE + "Transfinite Curve{1:4} = 3; Transfinite Surface{1};",
        OUTLINE + "Transfinite Curve{1} = 2;",
        OUTLINE + "Mesh.CharacteristicLengthFactor = 2;",
        "Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Line(1) = {1, 2};"
        "Extrude{0, 2, 0}{Line{1}; Layers{2};}",
        "Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Line(1) = {1, 2}; Transfinite Curve{1} = 3;",
    ],
    ids=range(5),
)
def test_script_that_overrides_the_size_gets_a_warning(script, tmp_path):
    (path := tmp_path / "a.geo").write_text(script)
    assert "though domain.size asks for 0.25" in measured(path, size=0.25).warnings[0]
    assert measured(path).warnings == ()


@pytest.mark.parametrize("more", ["", "Recombine Surface{1};", "Mesh.Algorithm = 5;"])
def test_script_that_leaves_the_size_alone_gets_none(more, tmp_path):
    (path := tmp_path / "a.geo").write_text(OUTLINE + more)
    assert [measured(path, size=size).warnings for size in (1, 0.4, 0.13)] == [()] * 3


@pytest.mark.parametrize(
    "option", ["Mesh.ScalingFactor", "Geometry.ScalingFactor", "Geometry.OCCScaling"]
)
def test_scale_that_is_not_applied_gets_a_warning(option, tmp_path):
    (path := tmp_path / "a.geo").write_text(OUTLINE + f"{option} = 0.001;")
    (warning,) = measured(path, size=1).warnings
    assert f"{option} = 0.001" in warning and "spans 3 by 2" in warning
