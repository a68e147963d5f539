"""Shapes and Gmsh files, by what their meshes measure."""

import math

import pytest

import epifem
from cases import DISC, INTERVAL, REFERENCES, ROOT, assert_matches, logistic_infection, sized

HOLED = {
    "shape": "polygon",
    "points": [[0, 0], [4, 0], [4, 3], [0, 0]],
    "holes": [[[2, 0.5], [3, 0.5], [3, 1.5], [2, 1]]],
}
HOLE = 2.5 + math.sqrt(1.25)


def script(name):
    return {"file": ROOT / f"meshes/{name}.geo"}


@pytest.mark.parametrize(
    ("domain", "measure", "boundaries"),
    [
        (INTERVAL | {"x": [-1, 2]}, 3, {"left": 1, "right": 1, "all": 2}),
        (
            {"shape": "rectangle", "x": [1e6, 1e6 + 2], "y": [-1, 0]},
            2,
            {"left": 1, "right": 1, "bottom": 2, "top": 2, "all": 6},
        ),
        (DISC | {"center": [3, -2]}, math.pi, {"all": 2 * math.pi}),
        (
            HOLED,
            5.25,
            {"right": 3, "bottom": 4, "outer": 12, "holes": HOLE, "hole_1": HOLE, "all": 12 + HOLE},
        ),
        (script("interval"), 1, {"left": 1, "right": 1, "all": 2}),
        (script("rectangle"), 1, {"left": 1, "right": 1, "bottom": 1, "top": 1, "all": 4}),
        (script("disc"), math.pi, {"edge": 2 * math.pi, "all": 2 * math.pi}),
        (
            script("lake"),
            2 - math.pi / 16,
            {"border": 6, "shore": math.pi / 2, "all": 6 + math.pi / 2},
        ),
    ],
)
def test_mesh_has_the_measures_of_its_shape_also_when_saved(domain, measure, boundaries, tmp_path):
    made = epifem.mesh({"domain": sized(domain, 0.04)}, out=tmp_path)
    saved = epifem.mesh({"domain": {"file": tmp_path / "mesh.msh"}})
    for mesh in (made, saved):
        assert mesh.measure == pytest.approx(measure, rel=1e-6)
        assert mesh.boundaries == pytest.approx(boundaries, rel=2e-6)
    assert (saved.vertices, saved.cells) == (made.vertices, made.cells)


def test_tiny_habitat_meshes_like_any_other():
    mesh = epifem.mesh({"domain": {"shape": "disc", "radius": 1e-8}})
    assert mesh.measure / 1e-16 == pytest.approx(math.pi, rel=1e-5)


def test_means_are_those_of_the_parameters_that_vary_in_space():
    parameters = {"a": 1, "square": "x^2", "patch": "where(x^2 + y^2 < 0.25, 3, 1)"}
    means = epifem.mesh({"domain": DISC, "parameters": parameters}).means
    assert means == pytest.approx({"square": 0.25, "patch": 1.5}, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "groups", "case"),
    [("interval", ["left", "right"], "r0_interval"), ("disc", ["edge"], "r0_disc")],
)
def test_script_is_refined_and_its_groups_take_conditions(name, groups, case):
    hostile = {group: {"I": 0} for group in groups}
    result = epifem.r0(logistic_infection(script(name), boundary=hostile), accuracy=1e-5)
    assert_matches(result.r0, REFERENCES[case]["R0_dirichlet"], result, 1e-5)


def test_r0_on_an_l_shape_is_right_despite_its_singular_corner():
    corners = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
    hostile = logistic_infection(
        {"shape": "polygon", "points": corners}, boundary={"all": {"I": 0}}
    )
    result = epifem.r0(hostile)
    first_eigenvalue = 9.6397238440219  # of the L-shaped membrane
    assert_matches(result.growth_rate, (1.5 - 0.1 * first_eigenvalue, 0), result)


def test_bow_tie_is_refused_at_its_crossing():
    with pytest.raises(epifem.StudyError, match=r"domain.points .* at \(1, 1\)"):
        epifem.load({"domain": {"shape": "polygon", "points": [[0, 0], [2, 2], [2, 0], [0, 2]]}})


@pytest.mark.parametrize(
    ("name", "text"),
    [("bad.geo", "not a script"), ("bad.msh", "not a mesh"), ("empty.geo", ""), ("a.txt", "")],
)
def test_bad_file_is_named_and_does_not_spoil_the_next(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(epifem.StudyError, match=f"domain.file names {name}"):
        epifem.mesh({"domain": {"file": tmp_path / name}})
    assert epifem.mesh({"domain": script("rectangle")}).measure == pytest.approx(1)


def test_script_cannot_run_a_command(tmp_path):
    path = tmp_path / "shell.geo"
    path.write_text(f'// A comment.\nSystemCall "touch {tmp_path}/ran";')
    with pytest.raises(epifem.StudyError, match='Line 2 uses "SystemCall"'):
        epifem.mesh({"domain": {"file": path}})
    assert not (tmp_path / "ran").exists()


def test_mesh_without_groups_is_one_region(data):
    mesh = epifem.mesh({"domain": {"file": data / "meshes/cylinder_stokes.msh"}})
    assert mesh.cells == 293
    assert mesh.measure == pytest.approx(48.450471, rel=1e-7)
    assert mesh.boundaries == pytest.approx({"all": 31.130926}, rel=1e-7)
