"""The figures show the right numbers in the right places."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epifem
from cases import INTERVAL, SQUARE, logistic_infection, sized, study
from epifem.analyses.frames import Frame
from epifem.output.report import notebook
from epifem.output.report.figures import curves, fronts, line, maps
from epifem.output.report.results import Results, read_results
from epifem.output.report.style import label, lay_out, rendered, styled, value_range

STRETCH = {"rho": "1 + t"}


def in_memory(result):
    return result.view.shown(result)


@pytest.fixture(scope="module")
def diluted(tmp_path_factory):
    """u = x_ref / ρ on a line, in which nothing moves but the land."""
    given = study({"u": {}}, sized(INTERVAL, 0.25), growth=STRETCH, initial={"u": "x"})
    probed = given.with_values({"output.probes": {"_far.end $1$": [1]}, "output.every": 0.1})
    return epifem.run(probed, out=tmp_path_factory.mktemp("diluted"))


@pytest.mark.parametrize("source", ["folder", "memory"])
def test_space_time_is_in_physical_coordinates(source, diluted):
    results = read_results(Path(diluted.folder)) if source == "folder" else in_memory(diluted)
    grid = line.space_time(results.series["fields"])
    assert grid.t[:, 0] == pytest.approx(np.linspace(0, 1, 11))
    assert grid.x[:, -1] == pytest.approx(1 + grid.t[:, 0])
    assert grid.values["u"] == pytest.approx(grid.x / (1 + grid.t) ** 2)


def test_run_plots_its_edge_totals_and_probes(diluted):
    figures = diluted.plot()
    assert list(figures) == ["totals", "space-time-u", "profiles", "probes"]
    x, t = figures["space-time-u"].axes[1].lines[-1].get_data()
    assert x == pytest.approx(1 + t)
    assert figures["totals"].axes[0].lines[0].get_ydata() == pytest.approx(0.5)
    t, u = figures["probes"].axes[0].lines[0].get_data()
    assert u == pytest.approx(1 / (1 + t))
    assert [text.get_text() for text in figures["probes"].legends[0].texts] == [r"_far.end \$1\$"]
    with pytest.raises(epifem.StudyError, match='Did you mean "totals"'):
        diluted.plot("total")


def test_result_shows_itself_in_a_notebook(diluted):
    html = diluted._repr_html_()
    assert "<td>u</td><td>0.5</td>" in html
    assert html.count("data:image/png") == 1
    assert diluted.plot("profiles")._repr_png_().startswith(b"\x89PNG")
    assert epifem.models()._repr_html_() is None


def test_profile_does_not_bridge_a_gap():
    points = np.array([[3, 0], [2, 0], [0, 0], [1, 0]], float)
    frame = Frame(0, points, np.array([[0, 1], [2, 3]]), {"u": points[:, 0]})
    assert line.profile(frame, "u")[1] == pytest.approx([0, 1, np.nan, 2, 3], nan_ok=True)


@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_map_has_each_value_in_its_place_and_nothing_in_a_lake(length):
    outer, lake = [[0, 0], [4, 0], [4, 2], [0, 2]], [[1, 0.5], [2, 0.5], [2, 1.5], [1, 1.5]]
    domain = {"shape": "polygon", "points": outer, "holes": [lake], "size": 1}
    result = epifem.mesh({"parameters": {"k": "x + 2*y"}, "domain": domain})
    own = in_memory(result).series["fields"].last
    frame = Frame(0, length * own.points, own.cells, own.values)
    window = maps.Window(0, 4 * length, 0, 2 * length, False)
    x, y = np.meshgrid(np.arange(0.05, 4, 0.1), np.arange(0.05, 2, 0.1))
    expected = np.where((abs(x - 1.5) < 0.5) & (abs(y - 1) < 0.5), np.nan, x + 2 * y)
    assert maps.scene(frame, None, window, 800).pixels["k"] == pytest.approx(expected, nan_ok=True)


def test_snapshots_share_scales_that_hold_the_largest_habitat():
    swelling = {"rho": "1 + sin(pi*t)"}
    result = epifem.run(study({"u": {}}, sized(SQUARE, 1), growth=swelling, initial={"u": 4}))
    *panels, bar = result.plot("snapshots-u").axes
    assert len({(axes.get_xlim(), axes.get_ylim()) for axes in panels}) == 1
    assert 2 < panels[0].get_xlim()[1] < 2.1
    assert bar.get_ylim() == pytest.approx((4 / (1 + np.sin(0.4 * np.pi)) ** 2, 4))
    assert (panels[3].get_xlabel(), panels[3].get_ylabel()) == ("$x$", "$y$")


def test_map_in_kilometres_has_a_scale_bar_of_a_round_length():
    window = maps.window_around(np.array([[0, 0], [300, 200]]), in_km=True)
    with styled():
        figure, (axes,) = maps.map_panels(1, window, bars=False)
        figure.draw_without_rendering()
    (bar,) = axes.artists
    drawn = (
        bar.size_bar.get_children()[0].get_window_extent().transformed(axes.transData.inverted())
    )
    assert (bar.txt_label.get_text(), axes.get_xlabel()) == ("50 km", "$x$ (km)")
    assert drawn.width == pytest.approx(50)


def test_sensitivities_are_ranked_and_the_mode_is_a_sine():
    hostile = logistic_infection(sized(INTERVAL, 0.1), boundary={"all": {"I": 0}})
    figures = epifem.r0(hostile, sensitivity=True).plot()
    axes = figures["sensitivity"].axes[0]
    assert [name.get_text() for name in axes.get_yticklabels()] == [r"$\gamma$", r"$\beta$"]
    widths = [bar.get_width() for bar in axes.patches]
    assert widths == pytest.approx([-0.5 / (0.5 + 0.1 * np.pi**2), 1], rel=1e-4)
    x, mode = figures["mode"].axes[0].lines[0].get_data()
    assert mode == pytest.approx(np.sin(np.pi * x), abs=1e-5)


@pytest.mark.filterwarnings("error:constrained_layout")
def test_map_of_two_parameters_has_the_line_where_r0_is_1():
    vary = {"beta": [16, 1, 4], "gamma": "0.7:11:4:log"}
    axes = epifem.sweep(logistic_infection(sized(INTERVAL, 1)), vary).plot("sweep").axes[0]
    axes.figure.draw_without_rendering()
    assert axes.get_position().width > 0.25
    beta, gamma = axes.lines[-1].get_data()
    assert np.isfinite(beta).sum() >= 3
    assert beta == pytest.approx(gamma, nan_ok=True)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    expected = np.array([1, 4, 16]) / np.geomspace(0.7, 11, 4)[:, None]
    assert np.asarray(axes.collections[0].get_array()) == pytest.approx(expected)


def test_sweep_curve_leaves_a_gap_where_a_point_failed():
    result = epifem.sweep(logistic_infection(sized(INTERVAL, 1)), {"beta": [1, "1/0", "2*gamma"]})
    axes = result.plot("sweep").axes[0]
    assert axes.lines[0].get_ydata() == pytest.approx([2, np.nan, 2], nan_ok=True)
    assert [name.get_text() for name in axes.get_xticklabels()] == ["1", "1/0", "2*gamma"]


def test_search_for_a_critical_value_is_drawn():
    result = epifem.critical(logistic_infection(sized(INTERVAL, 1)), "beta", (0.1, 2))
    beta, growth_rate = result.plot("critical").axes[0].lines[0].get_data()
    assert (beta[0], beta[-1]) == (0.1, 2)
    assert growth_rate == pytest.approx(beta - 0.5, abs=1e-8)


@pytest.mark.parametrize("place", [{}, {"on": "road"}], ids=["field", "road"])
def test_arrival_times_are_mapped_as_far_as_the_front_has_come(place, tmp_path):
    """u = t − x + 1 reaches 1 at t = x."""
    sections = {"roads": {"road": {"side": "top"}}, "initial": {"u": "1 - x"}}
    front = {"front": {"compartment": "u", "level": 1}, "every": 0.25}
    given = study({"v": {}, "u": {"rate": 1, **place}}, sized(SQUARE, 0.5), 0.5, **sections)
    result = epifem.run(given.with_values({"output": front}), out=tmp_path)
    for results in (read_results(tmp_path), in_memory(result)):
        frame, figures = results.series["arrival"].last, notebook.Gallery(results)
        x, times = frame.points[:, 0], frame.values["arrival"]
        assert times[x < 0.49] == pytest.approx(x[x < 0.49], rel=1e-3)
        assert figures["arrival"].axes[1].get_ylim() == pytest.approx((0, np.nanmax(times)))
        assert figures["front"].axes[0].lines[0].get_ydata()[-1] == result.front_position


def test_speed_is_drawn_with_its_wave(tmp_path):
    result = epifem.speed(logistic_infection(diffusion=1), profile=True, out=tmp_path)
    for figures in (result.plot(), notebook.Gallery(read_results(tmp_path))):
        k, speed = figures["dispersion"].axes[0].lines[0].get_data()
        assert speed == pytest.approx(k + 1.5 / k)
        wave = figures["wave"].axes[0].lines[0].get_ydata()
        assert (wave[0], wave[-1]) == pytest.approx((0.75, 0), abs=0.01)


def test_rounding_is_not_shown_as_a_pattern():
    low, high = value_range([[1 - 1e-13, np.nan, 1 + 1e-13]])
    assert low < 0.99 < 1.01 < high


@settings(max_examples=6)
@given(
    st.lists(st.text(st.sampled_from("$\\_^{}%#&~ \n\0aβς狐1"), max_size=9), min_size=6, max_size=6)
)
def test_any_name_can_be_drawn(names):
    with styled():
        figure = curves.curves([0, 1], {f"{n}1": [0, 1] for n in names}, *map(label, names[:2]))
    assert len(figure.legends[0].texts) == len(set(names))
    assert rendered(figure, "pdf").startswith(b"%PDF")


def test_snapshots_show_a_peak_that_falls_between_their_even_times():
    """I = exp(−200 (t − 0.3)²) has all but gone at t = 0.2 and 0.4."""
    infected = {"rate": "-400*(t - 0.3)*I", "infected": True}
    sections = {"initial": {"I": "exp(-18)"}, "output.every": 0.1}
    result = epifem.run(study({"I": infected}, sized(SQUARE, 1), **sections))
    *panels, bar = result.plot("snapshots-I").axes
    times = [float(axes.get_title().rpartition(" ")[2]) for axes in panels]
    assert (len(times), times[0], times[-1]) == (6, 0, 1)
    assert 0.3 in times
    assert bar.get_ylim()[1] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("position", [[0, 2, 4, 6, 8], [0, 8, 8, 8, 8]], ids=["even", "sudden"])
def test_line_of_the_fitted_speed_shows_beside_the_front(position):
    table = {"t": np.arange(5.0), "position": np.array(position, float)}
    results = Results({"command": "run", "front_speed": 2.0}, {}, {"front": table})
    axes = next(fronts.front_pictures(results)).figure().axes[0]
    t, fitted = axes.lines[-1].get_data()
    assert np.diff(fitted) / np.diff(t) == pytest.approx(2)
    assert 0 < fitted[-1] < np.interp(t[-1], table["t"], position) - 0.4


def test_axis_keeps_its_power_of_ten_once_laid_out():
    with styled():
        figure = curves.curves([0, 1], {"": [0, 3e-7]}, "x", "y")
    lay_out(figure)
    rendered(figure, "png")
    assert "10^{" in figure.axes[0].yaxis.get_offset_text().get_text()
    assert "0.4" in [text.get_text() for text in figure.axes[0].get_xticklabels()]
