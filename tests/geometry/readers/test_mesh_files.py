"""Users' meshes in each format, by what they measure and what they solve."""

import json
import math
from dataclasses import replace

import gmsh
import meshio
import numpy as np
import pytest
from mpi4py import MPI

import epifem
from cases import ROOT, command, logistic_infection
from epifem.geometry.mesh.division import fine_mesh
from epifem.geometry.meshers.gmsh_session import session
from epifem.geometry.readers.mesh_file import read_mesh

# Two unit squares side by side: a quadrilateral, and two triangles.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], float)
CELLS = [("line", [[0, 3], [1, 4]]), ("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5], [1, 5, 4]])]
LABELS = [[7, 8], [1], [2, 2]]
SQUARES = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
"""


def measured(path, **sections):
    return epifem.mesh({"domain": {"file": path}} | sections)


def written(path, points, cells, **more):
    meshio.write_points_cells(path, np.array(points, float), cells, **more)
    return path


def area(mesh, region):
    (ax, ay), (bx, by) = np.diff(
        mesh.points[mesh.corners[mesh.regions[region]]], axis=1
    ).T.swapaxes(0, 1)
    return abs(ax * by - ay * bx).sum() / 2


def real_meshes(data):
    truths = json.loads((data / "truth.json").read_text())
    return {data / name: truth for name, truth in truths.items() if name.startswith("meshes/")}


def test_real_meshes_have_their_true_measures(data):
    assert len(real_meshes(data)) >= 12
    for path, truth in real_meshes(data).items():
        mesh, tolerance = measured(path), 1e-4 if "measure_if_straight_sided" in truth else 1e-6
        flattened = truth.get("measure_if_z_dropped")
        assert mesh.dimension == truth["dimension"]
        assert mesh.measure == pytest.approx(flattened or truth["measure"], rel=tolerance), path
        assert mesh.vertices == truth.get("vertices", mesh.vertices)
        if flattened:
            assert "115200000; the surface has 115225474" in mesh.warnings[0]
            continue
        assert mesh.boundaries["all"] == pytest.approx(truth["boundary_measure"], rel=tolerance)
        for name, group in truth["groups"].items() if "cells" in truth else ():
            if group["dimension"] == 1:
                length = measured(path, roads={"road": {"group": name}}).roads["road"]
                assert length == pytest.approx(group["measure"], rel=1e-6)
            elif group["dimension"] == 2:
                region = "1" if "unnamed" in name else name
                assert area(read_mesh(path), region) == pytest.approx(group["measure"], rel=1e-6)


def test_real_meshes_run_on_two_ranks(data):
    program = """
import json, sys, warnings, epifem
from mpi4py import MPI
warnings.simplefilter("ignore")
compartments = {"u": {"rate": "-u", "diffusion": 0.01}}
study = {"compartments": compartments, "initial": {"u": 1}, "time": {"end": 1}}
runs = [epifem.run(study | {"domain": {"file": path}}) for path in sys.argv[1:]]
MPI.COMM_WORLD.rank or print(json.dumps([run.totals["u"] for run in runs]))
"""
    truths = real_meshes(data)
    done = command(*truths, ranks=2, program=["-c", program])
    assert done.returncode == 0, done.stderr
    expected = [t.get("measure_if_z_dropped", t["measure"]) / math.e for t in truths.values()]
    assert json.loads(done.stdout) == pytest.approx(expected, rel=1e-4)


def test_missing_group_lists_the_names_that_there_are(data):
    nameless = {"file": data / "meshes/cylinder_stokes.msh"}
    with pytest.raises(epifem.StudyError, match=r"boundary.inlet .*are: all"):
        epifem.r0(logistic_infection(nameless, boundary={"inlet": {"I": 0}}))


def test_column_of_zero_heights_leaves_a_plane_mesh(data):
    annulus = {"file": data / "meshes/annulus.msh"}
    drifting = logistic_infection(annulus, **{"compartments.I.velocity": [0.1, 0.2]})
    result = epifem.r0(drifting)
    assert (result.r0, result.warnings) == (pytest.approx(4), ())


@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.vtk", "a.xdmf", "a.exo", "cut.msh"])
def test_damaged_file_is_our_own_error_and_does_not_spoil_the_next(name, tmp_path, capfd):
    epifem.mesh({"domain": {"file": ROOT / "meshes/rectangle.geo", "size": 0.5}}, out=tmp_path)
    whole = (tmp_path / "mesh.msh").read_text()
    (tmp_path / name).write_text(whole[:-40] if name == "cut.msh" else "not a mesh")
    with pytest.raises(epifem.StudyError, match=f"names {name}, which cannot be used"):
        measured(tmp_path / name)
    assert measured(tmp_path / "mesh.msh").measure == pytest.approx(1)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtk", {}),
        ("a.xdmf", {}),
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
    ],
)
def test_labels_of_mixed_cells_become_regions_and_groups(name, options, tmp_path):
    labels = {"gmsh:physical" if name == "a.msh" else "material": LABELS}
    path = written(tmp_path / name, POINTS, CELLS, cell_data=labels, **options)
    mesh = measured(path, roads={"path": {"group": "8"}})
    assert (mesh.measure, mesh.roads["path"]) == pytest.approx((2, 1))
    assert mesh.boundaries == pytest.approx({"7": 1, "all": 6})
    fine = fine_mesh(replace(read_mesh(path), parts=4))
    assert (area(fine, "1"), area(fine, "2")) == pytest.approx((1, 1))
    assert fine.points[fine.corners[fine.regions["2"]]][..., 0].min() == 1
    assert fine.points[fine.groups["8"]][..., 0].tolist() == [[1, 1]] * 4


def test_exodus_blocks_and_side_sets_keep_their_names(tmp_path):
    import netCDF4

    path = written(tmp_path / "a.exo", POINTS[:, :2], CELLS[1:], point_sets={"foot": np.arange(3)})
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("num_side_sets", 1), file.createDimension("num_side_ss1", 2)
        file.createVariable("ss_prop1", "i4", "num_side_sets")[:] = [30]
        file.createVariable("elem_ss1", "i4", "num_side_ss1")[:] = [1, 2]
        file.createVariable("side_ss1", "i4", "num_side_ss1")[:] = [4, 2]
        names = np.array([b"field", b"wood"], f"S{len(file.dimensions['len_string'])}")
        file.createVariable("eb_names", "S1", ("num_el_blk", "len_string"))[:] = names.view(
            "S1"
        ).reshape(2, -1)
    mesh = read_mesh(path)
    assert (area(mesh, "field"), area(mesh, "wood")) == pytest.approx((1, 1))
    assert mesh.points[mesh.groups["30"]][..., 0].tolist() == [[0, 0], [2, 2]]
    assert measured(path).boundaries == pytest.approx({"30": 2, "foot": 2, "all": 6})


def test_xdmf_from_dolfinx_keeps_its_tags(tmp_path):
    from dolfinx import io, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    square.topology.create_connectivity(1, 2)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(square)
        for dimension, label in ((1, 3), (2, 4)):
            found = mesh.locate_entities(square, dimension, lambda x: x[0] < 0.6)
            tags = mesh.meshtags(square, dimension, found, np.full(len(found), label, np.int32))
            tags.name = f"tags_{dimension}"
            file.write_meshtags(tags, square.geometry)
    assert measured(tmp_path / "a.xdmf").boundaries == pytest.approx({"3": 2, "all": 4})
    assert area(read_mesh(tmp_path / "a.xdmf"), "4") == pytest.approx(0.5)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(epifem.StudyError, match=r"in a\.h5, which is missing"):
        measured(tmp_path / "a.xdmf")


@pytest.mark.parametrize("kind", ["quad8", "quad9"])
def test_curved_quadrilateral_beside_straight_cells_keeps_its_parabola(kind, tmp_path):
    middles = [[0.5, 0, 0], [1, 0.5, 0], [0.5, 1.3, 0], [0, 0.5, 0], [0.5, 0.6, 0]]
    cells = [(kind, [[0, 1, 4, 3, 6, 7, 8, 9, 10][: int(kind[-1])]]), CELLS[2]]
    path = written(tmp_path / "a.vtu", [*POINTS, *middles], cells)
    uniform = logistic_infection({"file": path}, beta=0, initial={"I": 1})
    assert measured(path).measure == pytest.approx(2 + 0.3 * 2 / 3, rel=1e-12)
    refined = epifem.run(uniform, accuracy=1e-4)
    assert refined.nodes > 4 * measured(path).nodes
    assert refined.history.totals["I"][0] == pytest.approx(2.2, rel=1e-12)


def test_dart_is_cut_on_the_inside(tmp_path):
    dart = [[0, 0, 0], [1, 0.8, 0], [2, 0, 0], [1, 1, 0]]
    for turn in range(4):
        path = written(tmp_path / "a.vtu", dart, [("quad", [np.roll(range(4), turn)])])
        assert measured(path).measure == pytest.approx(0.2)


def test_curve_is_solved_along_its_length(tmp_path):
    path = tmp_path / "arc.geo"
    path.write_text(
        "Point(1) = {0,0,0}; Point(2) = {2,0,0}; Point(3) = {0,2,0}; Circle(1) = {2,1,3};"
        'Physical Point("ends") = {2, 3};'
    )
    result = epifem.r0(logistic_infection({"file": path}, boundary={"ends": {"I": 0}}))
    assert result.r0 == pytest.approx(2 / (0.5 + 0.1), rel=1e-5)  # its length is π
    assert "x is the distance along it: 0 at (0, 2), and 3.142" in result.warnings[0]


def test_script_keeps_its_regions_in_quadrilaterals_and_when_saved(tmp_path):
    names = 'Physical Surface("land") = {1, 2}; Physical Surface("wood") = {2};'
    (tmp_path / "a.geo").write_text(SQUARES + "Coherence; Recombine Surface{1};" + names)
    made = epifem.mesh({"domain": {"file": tmp_path / "a.geo", "size": 0.4}}, out=tmp_path / "out")
    saved = read_mesh(tmp_path / "out/mesh.msh")
    assert (made.boundaries["all"], made.warnings) == (pytest.approx(6), ())
    assert (area(saved, "land"), area(saved, "wood")) == pytest.approx((2, 1))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("", r"touch without sharing nodes, as at (1, "),
        ('Coherence; Physical Surface("wood") = {2};', "in no physical group"),
    ],
)
def test_script_that_may_not_mean_what_it_does_gets_a_warning(more, words, tmp_path):
    (tmp_path / "a.geo").write_text(SQUARES + more)
    assert words in measured(tmp_path / "a.geo").warnings[0]


def test_pieces_of_an_exported_mesh_are_joined(tmp_path):
    loose = POINTS[[0, 1, 4, 0, 4, 3]]
    mesh = measured(written(tmp_path / "a.vtu", loose, [("triangle", [[0, 1, 2], [3, 4, 5]])]))
    assert (mesh.vertices, mesh.boundaries["all"]) == (4, pytest.approx(4))
    assert "2 nodes of the mesh repeat others" in mesh.warnings[0]


@pytest.mark.parametrize(
    ("kind", "cells", "words"),
    [
        ("triangle", [[0, 1, 2]], r"no area at \(1, 0\)"),
        ("triangle", [[0, 1, 4], [0, 1, 3]], "cells overlap"),
        ("triangle", [[0, 1, 9]], "nodes that it does not have"),
        ("tetra", [[0, 1, 3, 4]], 'kind "tetra"'),
        ("line", [[0, 1], [1, 2], [1, 4]], r"branches at \(1, 0\)"),
        ("line", [[0, 1], [1, 4], [4, 0]], "closed or in pieces"),
        ("line", [[0, 1], [0, 2]], "cells overlap"),
    ],
)
def test_unsound_mesh_is_refused_with_the_cause(kind, cells, words, tmp_path):
    with pytest.raises(epifem.StudyError, match=words):
        measured(written(tmp_path / "a.vtu", POINTS, [(kind, cells)]))


def test_surface_in_no_physical_group_is_left_out_of_a_saved_mesh_with_a_note(tmp_path):
    with session():
        land, _lake = (gmsh.model.occ.addRectangle(x, 0, 0, 1, 1) for x in (0, 2))
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [land])
        gmsh.model.mesh.generate(2)
        gmsh.option.setNumber("Mesh.SaveAll", 1)
        gmsh.write(str(tmp_path / "both.msh"))
    mesh = read_mesh(tmp_path / "both.msh")
    assert mesh.points[:, 0].max() == 1 and "in no physical group" in mesh.notes[0]


@pytest.mark.parametrize(("x", "radius"), [(1, 0.2), (3, 0.3), (2, 0.8), (2, 0.1)])
def test_script_with_a_round_hole_is_meshed(x, radius, tmp_path):
    (path := tmp_path / "hole.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 4, 2};\n'
        f"Disk(2) = {{{x}, 1, 0, {radius}}};\n"
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
    )
    assert measured(path).measure == pytest.approx(8 - math.pi * radius**2, rel=1e-4)


def test_curved_region_has_its_curved_area(tmp_path):
    (path := tmp_path / "town.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 4, 2}; Disk(2) = {1, 1, 0, 0.5};\n'
        "BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
        'Physical Surface("town") = {2}; Physical Surface("wild") = {3};\n'
    )
    domain = {"file": path, "size": 0.2}
    found = epifem.mesh({"domain": domain, "parameters": {"k": "inside(town)"}})
    assert 8 * found.means["k"] == pytest.approx(math.pi / 4, rel=1e-4)
