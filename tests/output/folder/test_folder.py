"""What a results folder holds."""

import csv
import json
import shutil

import numpy as np
import pytest
import pyvista

import epifem
from cases import INTERVAL, ROOT, answer, logistic_infection, sized, study
from epifem.output import delivery

STRETCH = """\
[compartments."β"]
[domain]
shape = "rectangle"
x = [0, 1]
y = [0, 1]
size = 2
[growth]
rho = "1 + t/2"
[initial]
"β" = 1
[time]
end = 1
[output]
every = 0.25
probes = { "far, \\"corner\\"" = [1, 1] }
integrals = { area = 1 }
"""


def table(path):
    with path.open(encoding="utf-8") as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def frames(folder):
    reader = pyvista.get_reader(folder / "fields.pvd")
    for t in reader.time_values:
        reader.set_active_time_value(t)
        yield t, reader.read()[0]


@pytest.mark.parametrize("ranks", [1, 3])
def test_mesh_grows_in_paraview_and_tables_follow_it(ranks, tmp_path):
    (tmp_path / "stretch.toml").write_text(STRETCH, encoding="utf-8")
    printed = answer("run", "stretch.toml", ranks=ranks, cwd=tmp_path)
    folder = tmp_path / printed["folder"]
    assert printed["folder"] == "results/stretch"

    times = []
    for t, grid in frames(folder):
        rho = 1 + t / 2
        assert grid.bounds[:4] == pytest.approx((0, rho, 0, rho))
        assert grid.integrate_data()["Area"] == pytest.approx(rho**2)
        assert grid["β"] == pytest.approx(1 / rho**2)
        times.append(t)
    assert times == [0, 0.25, 0.5, 0.75, 1]

    last = table(folder / "totals.csv")[-1]
    assert last.pop("cumulative.area") == pytest.approx(19 / 12, rel=1e-4)
    assert last == pytest.approx({"t": 1, "rho": 1.5, "β": 1, "area": 2.25})
    assert table(folder / "probes.csv")[-1] == pytest.approx({"t": 1, 'far, "corner".β': 1 / 2.25})
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert printed.items() <= summary.items()
    assert (summary["format"], summary["ranks"]) == (1, ranks)
    assert summary["versions"]["epifem"] == epifem.__version__


def test_folder_holds_only_the_solve_that_gave_the_answer(tmp_path):
    result = epifem.run("fisher_kpp", out=tmp_path, accuracy=1e-5)
    assert [row["u"] for row in table(tmp_path / "totals.csv")] == result.history.totals[
        "u"
    ].tolist()
    assert [grid.n_points for _, grid in frames(tmp_path)] == [result.nodes] * len(result.history.t)


def test_saved_study_gives_the_same_result_from_anywhere(tmp_path, monkeypatch):
    shutil.copy(ROOT / "meshes/interval.geo", tmp_path)
    monkeypatch.chdir(tmp_path)
    changed = epifem.load("rabies").with_values({"domain.file": "interval.geo", "time.end": 2}, m=2)
    first = epifem.run(changed, out="deep/down", accuracy=1e-4)
    monkeypatch.chdir(ROOT)
    again = epifem.run(tmp_path / "deep/down/study.toml")
    assert (again.totals, again.error) == (first.totals, first.error)


def test_r0_mode_is_written_on_the_final_habitat(tmp_path):
    doubling = logistic_infection(boundary={"all": {"I": 0}}, growth={"rho": "2 - exp(-t)"})
    epifem.r0(doubling, out=tmp_path)
    ((_, grid),) = frames(tmp_path)
    assert grid["I"] == pytest.approx(np.sin(np.pi * grid.points[:, 0] / 2), abs=1e-5)


def test_results_are_replaced_only_by_force_and_other_files_stay(tmp_path):
    still = study({"u": {}}, sized(INTERVAL, 1))
    epifem.run(still, out=tmp_path)
    mine = [tmp_path / "notes.txt", tmp_path / "fields/mine.vtu"]
    for file in mine:
        file.write_text("mine")
    with pytest.raises(epifem.StudyError, match="--force"):
        epifem.run(still, out=tmp_path)
    with pytest.raises(epifem.StudyError, match="finite"):
        epifem.run(still.with_values({"initial.u": "1/x"}), out=tmp_path, force=True)
    assert (tmp_path / "summary.json").exists()

    epifem.run(still.with_values({"output.fields": False}), out=tmp_path, force=True)
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    assert not (tmp_path / "fields.pvd").exists()
    assert list((tmp_path / "fields").iterdir()) == mine[1:]


def test_users_own_study_file_is_never_replaced(tmp_path):
    (tmp_path / "study.toml").write_text(STRETCH, encoding="utf-8")
    with pytest.raises(epifem.StudyError, match="not written by epifem"):
        epifem.run(tmp_path / "study.toml", out=tmp_path, force=True)


def test_python_writes_nothing_without_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert epifem.run(study({"u": {}}, sized(INTERVAL, 1))).folder is None
    assert not list(tmp_path.iterdir())


def test_force_leaves_no_empty_folders_of_the_results_that_it_replaces(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/run", tmp_path / "run")
    (folder / "roads/notes.txt").write_text("mine")
    (folder / "empty").mkdir()
    epifem.check("rabies", out=folder, force=True)
    left = {str(path.relative_to(folder)) for path in folder.rglob("*")}
    assert left == {"study.toml", "summary.json", "empty", "roads", "roads/notes.txt"}


@pytest.mark.parametrize("name", ["run", "r0"])
def test_results_that_appear_after_the_start_are_not_replaced(name, tmp_path, monkeypatch):
    made, prepare = logistic_infection(sized(INTERVAL, 1), initial={"I": 0.1}), delivery.prepare

    def overtaken(*arguments, **options):
        prepared = prepare(*arguments, **options)
        monkeypatch.undo()
        epifem.run(made, out=tmp_path)
        return prepared

    monkeypatch.setattr(delivery, "prepare", overtaken)
    with pytest.raises(epifem.StudyError, match=r"already holds results|was not written by"):
        getattr(epifem, name)(made.with_values(beta=7), out=tmp_path)
    assert epifem.load(tmp_path / "study.toml").parameters["beta"] == 2
    assert (tmp_path / "summary.json").exists()
