"""Maps that change in time, NetCDF files, and counts in pixels."""

import math
from datetime import date

import numpy as np
import pytest
import shapely
from pyproj import CRS, Transformer
from scipy.integrate import quad

import epifem
from cases import SQUARE, answer, sized, study
from epifem.data import stacks
from epifem.gis import raster
from epifem.gis.grids import spool
from epifem.gis.local import LocalFile
from gis_files import COUNTY, geojson, geotiff, netcdf, true_area

UNIT = (0, 0, 1, 1)
# Three maps of a western and an eastern half, whose means are 2, 5 and 3.
HALVES = np.array([[[1, 3]], [[8, 2]], [[2, 4]]], "f4")
PROBES = {"probes": {"west": [0.2, 0.5], "east": [0.8, 0.5]}}


@pytest.fixture
def stack(tmp_path):
    return {"raster": geotiff(tmp_path / "k.tif", HALVES, UNIT), "times": [1, 2, 4]}


def gathering(k, end, rate="k", domain=None, **sections):
    domain = domain or sized(SQUARE, 0.25)
    return study({"u": {"rate": rate}}, domain, end, parameters={"k": k}, **sections)


def infection(k, **sections):
    infected = {"rate": "k*I*(1 - I) - I", "new_infections": "k*I", "diffusion": 0.5}
    return study({"I": infected}, sized(SQUARE, 0.5), parameters={"k": k}, **sections)


@pytest.fixture
def uniform(tmp_path):
    values = np.array([2, 8, 5], "f4").reshape(3, 1, 1)
    return {"raster": geotiff(tmp_path / "uniform.tif", values, UNIT), "times": [0, 1, 3]}


@pytest.mark.parametrize(
    ("interpolate", "period", "west", "east"),
    [
        ("linear", False, 1 + 4.5 + 10 + 2 * 2, 3 + 2.5 + 6 + 2 * 4),
        ("step", False, 2 + 16 + 2 * 2, 6 + 4 + 2 * 4),
        ("linear", 6, 4.5 + 10 + 1.5 * 3, 2.5 + 6 + 3.5 * 3),
        ("step", 6, 1 + 16 + 2 * 3, 3 + 4 + 4 * 3),
    ],
)
def test_each_pixel_follows_its_own_course(interpolate, period, west, east, stack):
    keys = {"output": PROBES, "time.period": period}
    result = epifem.run(gathering(stack | {"interpolate": interpolate}, 6, **keys))
    found = result.probes["west"]["u"], result.probes["east"]["u"], result.totals["u"]
    assert found == pytest.approx((west, east, (west + east) / 2), rel=1e-3)
    assert bool(period) != any("is held at its first" in note for note in result.warnings)


def test_bands_may_be_in_any_order_and_brief_pulse_is_met(tmp_path):
    values = np.array([0, 0, 40, 0], "f4").reshape(4, 1, 1)
    k = {"raster": geotiff(tmp_path / "k.tif", values, UNIT), "times": [500.1, 0, 500.05, 500]}
    assert epifem.run(gathering(k, 1000)).totals["u"] == pytest.approx(2, rel=1e-5)


def test_dates_of_bands_count_from_the_start_of_the_study(uniform):
    weekly = uniform | {"times": [date(2024, 1, 8), "2024-01-15", date(2024, 1, 29)]}
    calendar = {"time.start": date(2024, 1, 1), "time.unit": "week"}
    result = epifem.run(gathering(weekly, 4, **calendar))
    assert result.totals["u"] == pytest.approx(2 + 5 + 13, rel=1e-5)


def test_function_and_threshold_of_a_stack_act_between_its_maps(uniform):
    def k(t):
        return np.interp(t, [0, 1, 3], [2, 8, 5])

    expected = quad(lambda t: k(t) ** 2 * (k(t) > 6), 0, 3, points=[2 / 3, 1, 7 / 3])[0]
    result = epifem.run(gathering(uniform, 3, "k^2 * (k > 6)"))
    assert result.totals["u"] == pytest.approx(expected, rel=1e-4)


def test_classes_and_gaps_are_those_of_each_map(tmp_path):
    values = np.array([[[1, 2]], [[0, 2]], [[1, 0]]], "u1")
    k = {"raster": geotiff(tmp_path / "k.tif", values, UNIT, nodata=0), "times": [0, 1, 2]}
    k |= {"classes": {"1": 10, "2": 30}, "interpolate": "step"}
    for fill, total in (("nearest", 20 + 30 + 10), (0, 20 + 15 + 5)):
        result = epifem.run(gathering(k | {"fill": fill}, 3))
        assert result.totals["u"] == pytest.approx(total, rel=1e-3)
    with pytest.raises(epifem.StudyError, match="in band 2 has no data in 50%"):
        epifem.run(gathering(k, 3))
    with pytest.raises(epifem.StudyError, match="tests a stack of maps with =="):
        epifem.run(gathering(k, 3, "k == 10"))


def test_stack_drives_diffusion_boundaries_and_events(uniform):
    mode = study(
        {"u": {"diffusion": "k/100"}, "v": {"diffusion": 1}, "w": {}},
        sized(SQUARE, 0.25),
        3,
        parameters={"k": uniform},
        initial={"u": "cos(pi*x)"},
        boundary={"left": {"v": {"outflow": "-k"}}, "right": {"w": "k"}},
        events=[{"at": [2], "set": {"w": "k"}}],
        output={"probes": {"end": [0, 0.5], "held": [1, 0.5]}},
    )
    result = epifem.run(mode)
    assert result.probes["end"]["u"] == pytest.approx(math.exp(-0.18 * math.pi**2), rel=1e-3)
    assert result.totals["v"] == pytest.approx(18, rel=1e-5)
    assert (result.probes["end"]["w"], result.probes["held"]["w"]) == pytest.approx((6.5, 5))


def test_long_run_is_that_of_the_last_map_or_of_the_period(uniform):
    assert epifem.r0(infection(uniform)).r0 == pytest.approx(5)
    assert epifem.r0(infection(uniform), at=0.5).r0 == pytest.approx(5)
    assert epifem.steady(infection(uniform)).totals["I"] == pytest.approx(0.8)
    seasonal = infection(uniform, **{"time.period": 4})
    assert epifem.r0(seasonal).r0 == pytest.approx((5 + 13 + 3.5) / 4, rel=1e-4)
    assert epifem.speed(infection(uniform)).speed == pytest.approx(2 * math.sqrt(2), rel=1e-4)
    rows = epifem.sweep(seasonal, {"time.period": [4, 6]}).rows
    assert rows[1]["r0"] == pytest.approx((5 + 13 + 10.5) / 6, rel=1e-4)
    assert "raster(x, y, t)" in epifem.check(seasonal).text.replace("_ref", "")
    assert epifem.check(seasonal.with_values({"domain": False})).infected == ["I"]


def test_speed_refuses_a_stack_that_varies_along_the_front(stack):
    with pytest.raises(epifem.StudyError, match=r"compartments.I.rate"):
        epifem.speed(infection(stack))


def test_few_maps_are_in_memory_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(raster, "_BATCH_PIXELS", 2)
    counts = []
    reader = stacks.read_windows
    monkeypatch.setattr(stacks, "read_windows", lambda *a: counts.append(len(a[1])) or reader(*a))
    values = np.arange(21.0).reshape(-1, 1, 1) ** 2
    k = {"raster": geotiff(tmp_path / "k.tif", values, UNIT), "times": list(range(21))}
    result = epifem.run(gathering(k, 20))
    assert result.totals["u"] == pytest.approx(np.trapezoid(values.ravel()), rel=1e-5)
    assert max(counts) == 2 and stacks._batch.cache_info().currsize <= 4


@pytest.mark.parametrize("name", ["k.tif", "k.nc"])
def test_file_that_keeps_each_pixel_together_gives_the_same_maps(name, tmp_path, monkeypatch):
    monkeypatch.setattr(raster, "_BATCH_PIXELS", 1)
    monkeypatch.setattr(spool, "_TILE_VALUES", 100)
    values = np.random.default_rng(0).integers(0, 9, (7, 60, 50)).astype("i2")
    if name == "k.tif":
        geotiff(tmp_path / name, values, (0, 60, 50, 0), nodata=0)
    else:
        axes = {"x": np.arange(50) + 0.5, "y": np.arange(60) + 0.5, "time": range(7)}
        netcdf(tmp_path / name, values.T, axes, gap=0)
    source, copies = raster.RasterSource(LocalFile.at(tmp_path / name)), raster._spools.cache_info()
    windows = raster.read_windows(source, range(3, 6), None, (20, 10, 31, 55))
    (left, top), (rows, columns) = windows[0].corner, windows[0].stored.shape
    expected = values[2:5, top : top + rows, left : left + columns]
    assert np.array_equal([window.stored for window in windows], expected)
    assert np.array_equal([window.is_valid for window in windows], expected != 0)
    assert min(left, top) > 0 and raster._spools.cache_info().misses == copies.misses + 1


def test_run_is_resumed_on_two_ranks_unless_the_stack_has_changed(stack, tmp_path):
    epifem.run(gathering(stack, 1.5), out=tmp_path / "out")
    resumed = answer("run", "--resume", tmp_path / "out", "--set", "time.end=4", ranks=2)
    assert resumed["totals"]["u"] == pytest.approx(2 + 3.5 + 8, rel=1e-3)
    with pytest.raises(epifem.StudyError, match=r"parameters\.k\.times"):
        epifem.run(gathering(stack | {"times": [1, 2, 5]}, 5), resume=tmp_path / "out")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"times": [1, 2]}, r"has 3 band\(s\), but `times` has 2"),
        ({"times": [1, 2, 2]}, "one time for the bands 2 and 3"),
        ({"times": [1, 2, date(2022, 1, 1)]}, "all numbers, or all dates"),
        ({"band": 1}, "times cannot be used together with `band`"),
        ({"times": False, "band": 1, "interpolate": "step"}, "interpolate is for maps that change"),
        ({"times": False}, "give each its time in `times`"),
        ({"unit": "day"}, "unit is for dates"),
        ({"variable": "k"}, "variable is for a NetCDF file"),
        ({"per": "km"}, 'per cannot be "km"'),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, words, stack):
    with pytest.raises(epifem.StudyError, match=words):
        epifem.check(gathering(stack | keys, 1))


# Pixels of 0.25° by 0.2° that tile the county, each with a value of its own.
LON, LAT = np.array([8.125, 8.375]), np.array([47.1, 47.3])
QUARTERS = np.array([[1.0, 2], [4, 8]])
AREAS = np.array([[true_area(shapely.box(8, y, 8.25, y + 0.2))] for y in (47, 47.2)])
CALENDAR = {"time.start": date(2021, 2, 27), "time.end": date(2021, 3, 3)}
SINCE = {"time": {"units": "days since 2021-02-27"}}


@pytest.fixture
def county(tmp_path):
    return {"file": geojson(tmp_path / "county.geojson", COUNTY), "size": 12}


def laid_out(how, path):
    """The quarters, which rise threefold in the four days from 27 February 2021."""
    values, axes = np.array([QUARTERS, 3 * QUARTERS]), {"time": [0, 4], "lat": LAT, "lon": LON}
    match how:
        case "north first":
            return netcdf(path, values[:, ::-1], axes | {"lat": LAT[::-1].astype("f4")}, SINCE)
        case "transposed":
            return netcdf(path, values.T, dict(reversed(axes.items())), SINCE)
        case "one level":
            return netcdf(path, values[None], {"height": [2], **axes}, SINCE)
        case "packed":
            packed = (2 * values - 20).astype("i2")
            return netcdf(path, packed, axes, SINCE, scale_factor=0.5, add_offset=10.0, gap=-32767)
        case "known by units":
            units = {
                "a": {"units": "hours since 2021-02-26 12:00"},
                "b": {"units": "degrees_north"},
            }
            units |= {"c": {"standard_name": "longitude"}}
            return netcdf(path, values, {"a": [12, 108], "b": LAT, "c": LON}, units)
        case "no leap years":
            noleap = {"time": {"units": "days since 2020-02-27", "calendar": "noleap"}}
            return netcdf(path, values, axes | {"time": [365, 369]}, noleap)
        case "plain times":
            return netcdf(path, values[::-1], axes | {"time": [4, 0]})


@pytest.mark.parametrize(
    "how",
    [
        "north first",
        "transposed",
        "one level",
        "packed",
        "known by units",
        "no leap years",
        "plain times",
    ],
)
def test_each_layout_of_netcdf_gives_the_same_total(how, county, tmp_path):
    k = {"raster": laid_out(how, tmp_path / "k.nc")}
    result = epifem.run(gathering(k, 4, domain=county, **CALENDAR))
    assert result.totals["u"] == pytest.approx(8 * (QUARTERS * AREAS).sum(), rel=1e-3)
    assert result.warnings == ()


def test_netcdf_in_km_of_a_projection_is_placed_by_its_grid_mapping(county, tmp_path):
    import netCDF4

    system = CRS("EPSG:32632")
    east, north = Transformer.from_crs("OGC:CRS84", system).transform(8.2, 47.25)
    x, y = (np.arange(-40, 41) + round(centre / 1000) for centre in (east, north))
    units = {name: {"units": "km"} for name in "xy"}
    path = netcdf(
        tmp_path / "k.nc", 1.0 * x + 0 * y[:, None], {"y": y, "x": x}, units, grid_mapping="crs"
    )
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("crs", "i4").setncatts(system.to_cf())
    probe = {"probes": {"p": {"lon": 8.2, "lat": 47.25}}}
    result = epifem.run(gathering({"raster": path}, 1, domain=county, output=probe))
    assert result.probes["p"]["u"] == pytest.approx(east / 1000, abs=0.3)


@pytest.mark.parametrize(
    ("axes", "keys", "words"),
    [
        ({"level": [1, 2], "time": [0, 1]}, {}, "along level and time"),
        ({"level": [1, 2]}, {}, "Choose one with `band`"),
        ({"lat": [47, 47.1, 47.4]}, {}, "uneven steps along lat"),
        ({"month": [0, 1]}, {}, '"months since 2021-01-01", which give no dates'),
        ({}, {"variable": "t2m"}, 'no map "t2m". The variables are: k'),
    ],
)
def test_unclear_netcdf_is_refused_with_the_cause(axes, keys, words, county, tmp_path):
    axes = {"lat": LAT, "lon": LON} | axes
    units = {"month": {"units": "months since 2021-01-01"}}
    path = netcdf(tmp_path / "k.nc", np.ones(list(map(len, axes.values()))), axes, units)
    with pytest.raises(epifem.StudyError, match=words):
        epifem.mesh({"domain": county, "parameters": {"k": {"raster": path, **keys}}})


@pytest.mark.parametrize("side", [2, 150])
def test_counts_keep_their_total_on_a_grid_of_degrees(side, tmp_path):
    north = shapely.box(10, 55, 30, 70)  # a pixel in its south is 1.7 times one in its north
    counts = np.random.default_rng(1).integers(0, 100, (side, side)).astype("i4")
    k = {"raster": geotiff(tmp_path / "k.tif", counts, north.bounds, "EPSG:4326"), "per": "pixel"}
    domain = {"file": geojson(tmp_path / "north.geojson", north), "size": 100}
    mesh = epifem.mesh({"domain": domain, "parameters": {"k": k}})
    assert mesh.means["k"] * mesh.measure == pytest.approx(counts.sum(), rel=1e-3)


@pytest.mark.parametrize("side", [7, 400])
def test_town_in_one_pixel_is_counted_in_full(side, county, tmp_path):
    counts = np.zeros((2, side, side), "f4")
    counts[:, side // 2, side // 3] = 1000, 3000
    k = {"raster": geotiff(tmp_path / "k.tif", counts, COUNTY.bounds, "EPSG:4326"), "per": "pixel"}
    for keys, total in (({"band": 1}, 1000), ({"times": [0, 1]}, 2000)):
        result = epifem.run(gathering(k | keys, 1, domain=county))
        assert result.totals["u"] == pytest.approx(total, rel=1e-4)


def test_pixel_that_reaches_out_of_the_habitat_gives_it_only_its_share(tmp_path):
    counts = geotiff(tmp_path / "k.tif", [[[80.0]], [[160.0]]], (0, 0, 4, 2))
    k = {"raster": counts, "per": "pixel", "times": [0, 1]}
    assert epifem.run(gathering(k, 1)).totals["u"] == pytest.approx(120 / 8)
