"""A run that is stopped at any moment goes on to the results of an unbroken one."""

import csv
import json
import math
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import pyvista

import epifem
from cases import INTERVAL, ROOT, answer, assert_matches, command, sized, study
from epifem.output.checkpoints.checkpoint import FolderCheckpoints
from epifem.output.folder import folder as folders
from epifem.output.folder.report_files import OPENING
from epifem.output.report.results import read_results

STORED = ROOT / "tests/stored"
ROADSIDE = ROOT / "tests/output/roadside.toml"
FENCE = "barriers.fence={ lines = [[[3, -1], [3, 6], [11, 6]]], permeability = 0.01 }"


def table(path):
    with path.open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert {len(row) for row in rows} <= {len(header)}
    return np.array([[float(value or "nan") for value in row] for row in rows])


def frames(path):
    reader = pyvista.get_reader(path)
    assert len(reader.datasets) == len(reader.time_values)
    for t in reader.time_values:
        reader.set_active_time_value(t)
        yield t, reader.read()[0]


def assert_opens(folder):
    for path in folder.glob("*.csv"):
        assert len(table(path))
    for path in folder.glob("*.pvd"):
        assert all(grid.n_cells for _, grid in frames(path))


def assert_same(folder, unbroken, rel=1e-4):
    """The same files, rows, frames and summary. The default is 100 times the time tolerance."""
    assert {f.name for f in folder.iterdir()} == {f.name for f in unbroken.iterdir()}
    for path in unbroken.glob("*.csv"):
        found, expected = table(folder / path.name), table(path)
        assert found[:, 0].tolist() == expected[:, 0].tolist()
        scale = np.nanmax(np.abs(expected), axis=0)
        assert found / scale == pytest.approx(expected / scale, abs=rel, nan_ok=True), path.name
    for path in unbroken.glob("*.pvd"):
        for (t, grid), (then, expected) in zip(
            *map(frames, (folder / path.name, path)), strict=True
        ):
            assert t == then
            for name in expected.point_data:
                assert np.nanmax(grid[name]) == pytest.approx(
                    np.nanmax(expected[name]), rel=10 * rel
                )
    found, expected = (json.loads((f / "summary.json").read_text()) for f in (folder, unbroken))
    assert found["nodes"] == expected["nodes"]
    for name in ("totals", "cumulative", "minimum", "maximum", "front_speed"):
        assert found.get(name) == pytest.approx(expected.get(name), rel=10 * rel, abs=1e-7), name


def family(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [member for child in children for member in family(int(child))] + [pid]


@contextmanager
def started(*arguments, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    line = [*launcher, sys.executable, "-m", "epifem", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, text=True, **pipes) as running:
        try:
            yield running
        finally:
            for pid in family(running.pid) if running.poll() is None else ():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)


def wait_for(path, running):
    deadline = time.monotonic() + 100
    while not path.exists():
        assert running.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return Path(epifem.run(ROADSIDE, out=tmp_path_factory.mktemp("unbroken")).folder)


def test_two_ranks_killed_at_random_moments_resume_on_one_and_on_three(unbroken, tmp_path):
    folder, copy, chance = tmp_path / "killed", tmp_path / "copy", random.Random(8)
    first = ["run", ROADSIDE, "--set", "output.checkpoint=1e-3", "--out", folder]
    for arguments, frame in ((first, chance.randint(1, 3)), (["run", "--resume", folder], 10)):
        with started(*arguments, ranks=2) as running:
            wait_for(folder / f"fields/{frame:06d}.pvtu", running)
            time.sleep(chance.uniform(0, 0.02))
        assert not (folder / "summary.json").exists()
        assert_opens(folder)
    begun = (folder / "fields/000001_1.vtu").stat().st_mtime_ns
    shutil.copytree(folder, copy)
    epifem.run(resume=copy)
    assert answer("run", "--resume", folder, ranks=3)["t"] == 4
    for resumed in (copy, folder):
        assert_same(resumed, unbroken)
        assert (resumed / "fields/000001_1.vtu").stat().st_mtime_ns == begun


@pytest.mark.parametrize(
    ("model", "settings", "extent"),
    [
        ("west_nile_fronts", ["output.every=1", "solver.accuracy=3e-3"], "range"),
        ("sir", ["growth.rate=mean(I)", "domain.size=3", "time.tolerance=1e-8"], "habitat"),
        ("sir", [FENCE, "growth.rho=1 + t/100", "domain.size=3", "time.tolerance=1e-8"], "totals"),
    ],
)
def test_land_that_a_solve_moves_is_resumed_on_other_ranks(model, settings, extent, tmp_path):
    arguments = ["run", model, *(word for text in settings for word in ("--set", text))]
    whole, folder = tmp_path / "whole", tmp_path / "killed"
    expected = answer(*arguments, "--out", whole)
    with started(
        *arguments, "--set", "output.checkpoint=1e-3", "--out", folder, ranks=2
    ) as running:
        wait_for(folder / "fields/000004.pvtu", running)
    assert not (folder / "summary.json").exists()
    begun = (folder / "fields/000001_1.vtu").stat().st_mtime_ns
    assert epifem.run(resume=folder).as_dict()[extent] == pytest.approx(expected[extent], rel=1e-4)
    assert (folder / "fields/000001_1.vtu").stat().st_mtime_ns == begun
    assert_same(folder, whole)


def test_range_goes_on_to_a_later_end_with_other_outputs(tmp_path):
    short = epifem.load("du_lin").with_values({"time.end": 2, "output.every": 1, "mu": 3})
    longer = short.with_values({"time.end": 9, "output.every": 0.75})
    epifem.run(short, out=tmp_path)
    resumed, whole = epifem.run(longer, resume=tmp_path), epifem.run(longer)
    assert resumed.range == pytest.approx(whole.range, rel=3 * (resumed.error + whole.error))
    assert resumed.error < 1e-3
    assert table(tmp_path / "range.csv")[:4, 0].tolist() == [0, 1, 2, 2.25]


def spreading():
    """A front with a cull, whose automatic accuracy takes more than one candidate."""
    return study(
        {"u": {"rate": "u*(1 - u)", "diffusion": 1e-4}},
        sized(INTERVAL, 0.25),
        initial={"u": "exp(-30*x^2)"},
        events=[{"at": [0.5], "set": {"u": "u/2"}}],
        output={"every": 0.25, "integrals": {"births": "u"}, "probes": {"end": [0]}},
        solver={"accuracy": 1e-3, "degree": 1},
    )


def test_run_with_automatic_accuracy_resumes_from_any_state_of_its_folder(tmp_path, monkeypatch):
    folder, moments, chance = tmp_path / "whole", [], random.Random(8)
    epifem.run(study({"v": {}}, sized(INTERVAL, 1), **{"output.every": 0.2}), out=folder)

    def copying(operation):
        def then_copy(path, *more):
            operation(path, *more)
            if folder in Path(path).parents and (not moments or chance.random() < 0.04):
                moments.append(shutil.copytree(folder, tmp_path / str(len(moments))))

        return then_copy

    with monkeypatch.context() as patch:  # each copy is what a kill would have left
        patch.setattr(os, "replace", copying(os.replace))
        patch.setattr(os, "unlink", copying(os.unlink))
        patch.setattr(FolderCheckpoints, "is_due", lambda _: chance.random() < 0.04)
        whole = epifem.run(spreading(), out=folder, force=True)
    index = json.loads((folder / "checkpoint/index.json").read_text())
    assert sum(solve["resolution"]["is_candidate"] for solve in index["solves"]) > 1
    assert (moments[0] / "summary.json").exists()  # still that of the run before
    for moment in moments:
        assert_opens(moment)
        resumed = epifem.run(resume=moment)
        assert_same(moment, folder)
        assert resumed.error == pytest.approx(whole.error, rel=0.2)
        assert resumed.history.t.tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize("settings", [{}, {"domain.size": 1}, {"domain.size": 1, "time.step": 0.1}])
def test_later_end_continues_after_the_events_of_the_old_one(tmp_path, settings):
    halving = study(
        {"u": {"rate": "-u"}},
        parameters={"T": 1},
        end="T",
        initial={"u": 1},
        events=[{"every": 1, "set": {"u": "u/2"}}],
        output={"every": 0.5, "integrals": {"life": "u"}},
        **settings,
    )
    first = epifem.run(halving, out=tmp_path)
    (tmp_path / "report.html").write_bytes(OPENING)
    rows = (tmp_path / "totals.csv").read_text()
    assert epifem.run(resume=tmp_path).totals == pytest.approx(first.totals, rel=1e-14)
    later = epifem.run(halving.with_values(T=2), resume=tmp_path)
    assert (tmp_path / "totals.csv").read_text().startswith(rows)
    assert not (tmp_path / "report.html").exists()
    times = [0, 0.5, 1, 1.5, 2]
    expected = [math.exp(-t) / 2 ** int(t) for t in times]
    assert later.history.totals["u"] == pytest.approx(expected, rel=1e-4)
    assert table(tmp_path / "totals.csv")[:, 2] == pytest.approx(expected, rel=1e-4)
    assert later.cumulative["life"] == pytest.approx(
        (1 - 1 / math.e) * (1 + 0.5 / math.e), rel=1e-4
    )
    assert later.maximum["u"] == 1
    assert epifem.load(tmp_path / "study.toml").parameters["T"] == 2
    with pytest.raises(epifem.StudyError, match="has reached t = 2"):
        epifem.run(halving, resume=tmp_path)


def test_changed_equations_or_data_are_refused_and_nothing_is_touched(tmp_path):
    script = Path(shutil.copy(ROOT / "meshes/interval.geo", tmp_path))
    decay = study(
        {"u": {"rate": "-k*u"}}, {"file": script, "size": 1}, parameters={"k": "2*j", "j": 1}
    )
    folder = Path(epifem.run(decay, out=tmp_path / "out").folder)
    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    for key in ("parameters.j", "compartments.u.rate", "initial.u", "domain.size"):
        with pytest.raises(epifem.StudyError, match=f"has changed in .*{key}"):
            epifem.run(decay.with_values({key: 0.5}), resume=folder)
    text = script.read_text()
    script.write_text(text.replace("length = 1", "length = 2"))
    with pytest.raises(epifem.StudyError, match=r"has changed in domain\.file"):
        epifem.run(resume=folder)
    assert {file: file.read_bytes() for file in folder.rglob("*.*")} == before

    script.write_text(text)
    own = folder / "study.toml"
    own.write_text(own.read_text().replace("-k*u", "- k * u"))
    assert epifem.run(resume=folder).t == 1
    own.write_text(own.read_text().replace("-k*u", "k*u").replace("- k * u", "k*u"))
    with pytest.raises(epifem.StudyError, match=r"has changed in compartments\.u\.rate"):
        epifem.run(resume=folder)


def test_nodes_on_the_two_sides_of_a_slit_keep_their_own_values(tmp_path):
    (tmp_path / "slit.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};'
    )
    domain = {"file": tmp_path / "slit.geo", "size": 1}
    apart = study({"u": {"diffusion": 9}}, domain, initial={"u": "x"})
    epifem.run(apart, out=tmp_path / "out")
    values = epifem.run(resume=tmp_path / "out").field("u").x.array
    assert np.sort(values) == pytest.approx(np.repeat([0.5, 1.5], len(values) // 2), rel=1e-5)


@pytest.mark.parametrize("name", ["index.json", "mesh_0.npz", "000001_0.npz"])
def test_damaged_checkpoint_is_refused_with_the_way_out(tmp_path, name):
    epifem.run(study({"u": {"rate": 1}}, sized(INTERVAL, 1)), out=tmp_path)
    file = tmp_path / "checkpoint" / name
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(epifem.StudyError, match=f"is damaged, for {name} cannot be read"):
        epifem.run(resume=tmp_path)
    shutil.rmtree(file.parent)
    assert epifem.run(resume=tmp_path).totals["u"] == pytest.approx(1)
    assert len(table(tmp_path / "totals.csv")) == 51


def test_only_a_run_or_a_sweep_is_resumed(tmp_path):
    with pytest.raises(epifem.StudyError, match="holds no run"):
        epifem.run(resume=tmp_path)
    epifem.check("sir", out=tmp_path)
    with pytest.raises(epifem.StudyError, match="`epifem check`"):
        epifem.run(resume=tmp_path)


def test_folder_of_a_live_run_is_not_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_PATIENCE", 0)
    with pytest.raises(epifem.StudyError, match="another run is writing"):
        epifem.run(spreading(), out=tmp_path, progress=lambda *_: epifem.run(resume=tmp_path))


def saved_time(folder):
    return json.loads((folder / "checkpoint/index.json").read_text())["solves"][-1]["t"]


@pytest.mark.parametrize(("ranks", "stop", "status"), [(1, "SIGINT", 130), (2, "SIGTERM", 143)])
def test_sigusr1_saves_and_goes_on_and_other_signals_save_and_stop(ranks, stop, status, tmp_path):
    endless = ["time.end=1e5", "output.every=1", "domain.size=0.1", "output.checkpoint=1e9"]
    settings = [part for setting in endless for part in ("--set", setting)]
    with started("run", "sis_periodic", *settings, "--out", tmp_path, ranks=ranks) as running:
        wait_for(tmp_path / "fields/000001.pvtu", running)
        running.send_signal(signal.SIGUSR1)
        wait_for(tmp_path / "checkpoint/index.json", running)
        first = saved_time(tmp_path)
        wait_for(tmp_path / f"fields/{int(first) + 2:06d}.pvtu", running)
        running.send_signal(getattr(signal, stop))
        (message,) = running.communicate(timeout=60)[1].splitlines()
    assert running.returncode == status
    assert f"--resume {tmp_path}" in message
    assert table(tmp_path / "totals.csv")[-1, 0] == int(saved_time(tmp_path)) > first


def test_sweep_goes_on_after_its_last_whole_row(tmp_path):
    decay = study(
        {"u": {"rate": "-k*u"}}, sized(INTERVAL, 1), parameters={"k": 1}, initial={"u": 1}
    )

    def stop(doing, share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        epifem.sweep(decay, {"k": iter([1, "1/0", 2, 3, 4])}, "run", out=tmp_path, progress=stop)
    journal = tmp_path / "checkpoint/rows.jsonl"
    kept = [json.loads(line) for line in journal.read_text().splitlines()[1:]]
    journal.write_text(journal.read_text() + '{"k": 3, "t')
    with pytest.raises(epifem.StudyError, match=r"has changed in time\.end"):
        epifem.sweep(decay.with_values({"time.end": 2}), resume=tmp_path)
    with pytest.raises(epifem.StudyError, match="other values"):
        epifem.sweep(decay, {"k": [1, 2]}, resume=tmp_path)
    done = command("run", "--resume", tmp_path, "--json")
    rows = json.loads(done.stdout)["rows"]
    assert "1 of 5 points failed" in done.stderr
    assert (len(kept), rows[0], rows[2]) == (3, kept[0], kept[2])  # even their `seconds`
    totals = [row["totals"]["u"] for row in rows if not row["failed"]]
    assert totals == pytest.approx(np.exp([-1, -2, -3, -4]), rel=1e-3)
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 6
    assert epifem.sweep(resume=tmp_path).rows == rows


def test_stored_run_of_format_1_opens_and_goes_on(tmp_path):
    """Two ranks wrote it, as far as t = 1. Field and road together grow at the rate 1/2."""
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    assert_opens(folder)
    assert read_results(folder).summary["format"] == 1
    stored = epifem.load(folder / "study.toml")
    result = epifem.run(stored.with_values({"time.end": 2}), resume=folder)
    whole = result.history.totals["I"] + result.history.totals["w"]
    assert whole == pytest.approx([4 / 3 * (0.9 * math.exp(0.5)) ** t for t in range(3)], rel=1e-4)
    lived = 4 / 3 * 2 * (math.exp(0.5) - 1) * (1 + 0.9 * math.exp(0.5))
    assert sum(result.cumulative.values()) == pytest.approx(lived, rel=1e-4)
    assert (folder / "totals.csv").read_text().startswith((STORED / "run/totals.csv").read_text())
    assert (folder / "fields/000001_1.vtu").exists()
    assert [t for t, _ in frames(folder / "roads.pvd")] == [0, 1, 2]
    afresh = epifem.run(stored.with_values({"time.end": 2, "domain.size": 0.5}))
    assert result.probes["verge"] == pytest.approx(afresh.probes["verge"], rel=0.01)
    assert result.front_position == pytest.approx(afresh.front_position, rel=0.05)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_refined_run_goes_on_by_the_meshes_that_it_has(version, tmp_path):
    """A cosine decays on a square. Format 1 has the levels 0, 1 and 2, and format 2 has 1.5."""
    folder = shutil.copytree(STORED / f"refined_in_format_{version}", tmp_path / "run")
    before, summary = (folder / "checkpoint/index.json", folder / "summary.json")
    levels, nodes = (
        json.loads(before.read_text())["levels"],
        json.loads(summary.read_text())["nodes"],
    )
    shares = []
    later = epifem.load(folder / "study.toml").with_values({"time.end": 0.12})
    result = epifem.run(later, resume=folder, progress=lambda _, share: shares.append(share))
    exact = 2 + math.exp(-0.1 * 0.12 * (2 * math.pi) ** 2) * math.cos(0.2 * math.pi)
    assert_matches(result.probes["inside"]["u"], (exact, 0), result, 2e-4)
    assert min(shares) > 0.8 and result.nodes == nodes
    after = json.loads(before.read_text())
    assert (after["format"], after["levels"]) == (version, levels)


def test_stored_sweep_of_format_1_goes_on(tmp_path):
    rows = epifem.sweep(resume=shutil.copytree(STORED / "sweep", tmp_path / "sweep")).rows
    assert [row["r0"] for row in rows] == pytest.approx([2, 4, 6])
    first = (STORED / "sweep/checkpoint/rows.jsonl").read_text().splitlines()[1]
    assert rows[0]["seconds"] == json.loads(first)["seconds"]


def test_later_end_past_a_series_gets_the_warning_of_an_unbroken_run(tmp_path):
    (tmp_path / "rain.csv").write_text("t,mm\n0,1\n2,3\n")
    parameters = {"rain": {"series": str(tmp_path / "rain.csv")}}
    short = study({"u": {"rate": "rain"}}, sized(INTERVAL, 0.5), parameters=parameters)
    assert not epifem.run(short, out=tmp_path / "out").warnings
    (warning,) = epifem.run(short.with_values({"time.end": 3}), resume=tmp_path / "out").warnings
    assert "rain.csv covers t = 0 to 2" in warning
