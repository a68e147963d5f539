"""A study writes only in its folder, its names stay text, and only epifem's files are removed."""

import csv
import shutil

import pytest
import pyvista

import epifem
from cases import INTERVAL, ROOT, sized, study
from epifem.fem.terms import reaction as kernel

STILL = study({"u": {}}, sized(INTERVAL, 1), output={"every": 1})


@pytest.mark.parametrize("name", ["../up", 'a"/><b', "a;int x", "=1+1", "a,b", "a\nb", ""])
def test_name_that_is_not_a_word_is_refused(name):
    for content in ({"compartments": {name: {}}}, {"parameters": {name: 1}}):
        with pytest.raises(epifem.StudyError, match="needs a name"):
            epifem.load(content)


def test_names_reach_no_c_and_stay_text_in_tables_and_paraview(tmp_path, monkeypatch):
    sources, compile_c = [], kernel.compile_c
    monkeypatch.setattr(kernel, "compile_c", lambda s, c: sources.append(s) or compile_c(s, c))
    odd = 'a/../../<b>",=1'
    made = study(
        {"system": {"rate": "-abort*system"}},
        sized(INTERVAL, 1),
        parameters={"abort": 1},
        initial={"system": 1},
        output={"every": 1, "probes": {odd: [0]}, "integrals": {odd: "system"}},
    )
    folder = tmp_path / "in/here"
    epifem.run(made, out=folder)
    assert sources and not any("system" in text or "abort" in text for text in sources)
    assert all(folder in file.parents for file in tmp_path.rglob("*") if file.is_file())
    for name, header in (
        ("totals", ["t", "rho", "system", odd, f"cumulative.{odd}"]),
        ("probes", ["t", f"{odd}.system"]),
    ):
        assert next(csv.reader((folder / f"{name}.csv").read_text().splitlines())) == header
    assert pyvista.get_reader(folder / "fields.pvd").read()[0].point_data.keys() == ["system"]


def test_force_leaves_users_files_that_are_named_like_results(tmp_path):
    epifem.run(STILL, out=tmp_path)
    mine = ["mesh.msh", "sweep.csv", "roads.geojson", "report.html", "checkpoint/mine.npz"]
    for name in mine:
        (tmp_path / name).write_text("mine")
    epifem.check(STILL, out=tmp_path, force=True)
    left = {str(file.relative_to(tmp_path)) for file in tmp_path.rglob("*") if file.is_file()}
    assert left == {*mine, "study.toml", "summary.json"}
    with pytest.raises(epifem.StudyError, match=r"mesh\.msh: was not written by epifem"):
        epifem.mesh(STILL, out=tmp_path, force=True)


@pytest.mark.parametrize("name", ["totals.csv", "summary.json", "fields/000000.pvtu"])
def test_force_does_not_replace_files_where_epifem_has_never_written(tmp_path, name):
    (tmp_path / "fields").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(epifem.StudyError, match="not written by epifem"):
        epifem.run(STILL, out=tmp_path, force=True)
    assert (tmp_path / name).read_text() == "mine"


def test_force_keeps_the_mesh_that_the_study_reads(tmp_path):
    epifem.mesh(
        {"domain": {"file": shutil.copy(ROOT / "meshes/interval.geo", tmp_path)}}, out=tmp_path
    )
    on_it = study({"u": {}}, {"file": tmp_path / "mesh.msh"}, output={"every": 1})
    epifem.run(on_it, out=tmp_path, force=True)
    assert epifem.run(resume=tmp_path).t == 1


def test_link_in_a_results_folder_is_replaced_and_not_followed(tmp_path):
    folder, target = tmp_path / "out", tmp_path / "target"
    target.write_text("mine")
    epifem.run(STILL, out=folder)
    for name in ("totals.csv", "fields.pvd", ".summary.json.partial"):
        (folder / name).unlink(missing_ok=True)
        (folder / name).symlink_to(target)
    epifem.run(resume=folder)
    assert target.read_text() == "mine"
    assert not any(file.is_symlink() for file in folder.iterdir())
