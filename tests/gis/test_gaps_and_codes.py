"""Gaps in rasters, text in columns, and the encodings and side files of GIS files."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import epifem
from cases import SQUARE, sized, study
from gis_files import COUNTY, geojson, geotiff, through_gdal, true_area

UNIT = (0, 0, 1, 1)
HEADER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\n"


def measured(raster, formula="k", domain=None, **keys):
    parameters = {"k": {"raster": raster, **keys}, "f": formula}
    mesh = epifem.mesh({"domain": domain or sized(SQUARE, 0.5), "parameters": parameters})
    return pytest.approx(mesh.means["f"], rel=2e-3), mesh.warnings


@pytest.mark.parametrize(
    "rest",
    [
        "NODATA_value -9999\n6 NA\n6 NA\n",
        "NODATA_value NA\r\nNA 6\r\nNA 6\r\n",
        "nan 6\nNaN\t6",
        "NODATA_value -1\n6 *\n-1 6\n",
        "null 6\n6 -Inf\n",
    ],
)
def test_word_in_an_ascii_grid_is_a_gap(rest, tmp_path):
    (path := tmp_path / "k.asc").write_bytes((HEADER + rest).encode("utf-8-sig"))
    assert measured(path, fill=2)[0] == 4


def test_other_word_in_an_ascii_grid_is_refused(tmp_path):
    (path := tmp_path / "k.asc").write_text(HEADER + "6 6\n6 lake\n")
    with pytest.raises(epifem.StudyError, match='"lake" in line 7'):
        measured(path)


@pytest.mark.parametrize(
    "how", ["inner mask", "mask beside", "aux.xml", "alpha", "mask and nodata"]
)
def test_gaps_are_those_that_gdal_knows(how, tmp_path):
    values = np.array([[8, 3], [8, 3]], np.uint8)
    opacity = 255 * (values == 8).astype(np.uint8)
    bands = [values, opacity] if how == "alpha" else values
    path = geotiff(tmp_path / "K.TIF", bands, UNIT, nodata=3 if how == "mask and nodata" else None)
    import rasterio

    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=how == "inner mask"),
        rasterio.open(path, "r+") as file,
    ):
        if how == "alpha":
            file.colorinterp = [rasterio.enums.ColorInterp[name] for name in ("gray", "alpha")]
        elif "mask" in how:
            file.write_mask(np.maximum(opacity, [[0], [255 * (how == "mask and nodata")]]) > 0)
    if how == "aux.xml":
        band = '<PAMRasterBand band="1"><NoDataValue>3</NoDataValue></PAMRasterBand>'
        Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert measured(path, fill=0)[0] == 4


@pytest.mark.parametrize(
    ("kind", "code"),
    [
        ("u2", 65535),
        ("u1", 255),
        ("i2", 32767),
        ("i4", -(2**31)),
        ("f4", -999.9),
        ("u4", 2**32 - 1),
    ],
)
def test_undeclared_code_gets_a_warning_until_the_study_declares_it(kind, code, tmp_path):
    path = geotiff(tmp_path / "k.tif", np.array([[7, code]], kind), UNIT)
    assert f"add nodata = {code}" in measured(path)[1][0]
    assert measured(path, nodata=code, fill="nearest")[0] == 7
    (series := tmp_path / "k.csv").write_text(f"t,k\n0,7\n1,{code}\n")
    assert str(code) in epifem.load({"parameters": {"k": {"series": series}}}).inputs.notes[0]


def test_code_among_values_like_it_is_a_value(tmp_path):
    assert measured(geotiff(tmp_path / "k.tif", np.array([[201, 255]], "u1"), UNIT)) == (228, ())


def test_decimals_in_32_bits_equal_those_of_the_study(tmp_path):
    path = geotiff(tmp_path / "k.tif", np.array([[0.1, 0.12345678]], "f4"), UNIT)
    assert measured(path, classes={"0.1": 3, "0.12345678": 5}) == (4, ())
    assert [measured(path, test)[0] for test in ("k == 0.1", "k > 0.1")] == [0.5, 0.5]


@pytest.mark.parametrize(
    ("lon", "box", "crs"),
    [
        (180, (-180, -90, 180, 90), "EPSG:4326"),
        (0, (0, -90, 360, 90), "EPSG:4326"),
        (180, np.array([-1, -1, 1, 1]) * 20037508.342789244, "EPSG:3857"),
    ],
)
def test_only_the_two_sides_of_a_world_are_read_for_a_habitat_across_them(lon, box, crs, tmp_path):
    values = np.zeros((2, 3600), "u1")
    values[:, :100], values[:, -100:] = 6, 2
    path = geotiff(tmp_path / "k.tif", values, box, crs)
    land = {"file": geojson(tmp_path / "a.geojson", shapely.box(lon - 0.75, 9, lon + 0.25, 10))}
    assert measured(path, domain=sized(land, 15)) == (3, ())
    (file,) = epifem.load(
        {"domain": land, "parameters": {"k": {"raster": path}}}
    ).inputs.surfaces.values()
    from epifem.data.pixel_maps import read_raster

    assert read_raster(file, tuple(file.land.bounds.ravel())).window.stored.shape[1] < 20


def strips(tmp_path, codes):
    """A layer of equal strips across the unit square."""
    edges = np.linspace(0, 1, len(codes) + 1)
    boxes = shapely.box(edges[:-1], 0, edges[1:], 1)
    return geojson(tmp_path / "zones.geojson", *boxes, rows=[{"code": code} for code in codes])


@pytest.mark.parametrize(
    ("codes", "wanted", "count"),
    [
        (["3.1", "3.10", "3.100"], "3.10", 1),
        (["3.1", "3.2"], 3.1, 1),
        (["09", "10"], 9, 1),
        ([9.0, 10], "09", 1),
        (["09", 9, "9.0", "90"], 9, 3),
        (["01", "001", "1"], "01", 1),
        (["1E3", "1000"], "1000", 1),
        (["12345678901234567890", "12345678901234567891"], "12345678901234567890", 1),
        ([True, False], "TRUE", 1),
    ],
)
def test_where_keeps_text_as_text(codes, wanted, count, tmp_path):
    zones = {"file": strips(tmp_path, codes), "where": {"code": wanted}}
    assert len(epifem.load({"layers": {"z": zones}}).inputs.layers["z"].figure.shapes) == count


@pytest.mark.parametrize(
    ("codes", "wanted", "words"),
    [
        (["3.1", "3.10"], 3.1, "in quotes"),
        (["3.1", "4"], "3.10", 'no feature whose code is "3.10"'),
    ],
)
def test_where_does_not_guess(codes, wanted, words, tmp_path):
    zones = {"file": strips(tmp_path, codes), "where": {"code": wanted}}
    with pytest.raises(epifem.StudyError, match=words):
        epifem.load({"layers": {"z": zones}})


@pytest.mark.parametrize(
    ("codes", "classes", "mean"),
    [
        (["NA", "None", "-", "nan"], {"NA": 1, "None": 2, "-": 4, "nan": 9}, 4),
        (["NA", "BW", None, ""], {"BW": 4}, 1),
        (["3.1", "3.10"], {"3.1": 2, "3.10": 6}, 4),
        (["3.1", "3.10"], {"3.1": 2}, 1),
        ([0.5, "09"], {"0.50": 2, "9": 6}, 4),
    ],
)
def test_classes_keep_text_as_text(codes, classes, mean, tmp_path):
    sections = {
        "layers": {"z": {"file": strips(tmp_path, codes)}},
        "parameters": {"k": {"layer": "z", "column": "code", "classes": classes, "fill": 0}},
    }
    found = epifem.mesh({"domain": sized(SQUARE, 0.5), **sections})
    assert found.means["k"] == pytest.approx(mean)


@pytest.mark.parametrize("declared", ["UTF-8", "ISO-8859-1", None])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_in_a_shapefile_are_read_whatever_it_declares(encoding, declared, tmp_path):
    path = Path(through_gdal(tmp_path / "a.shp", COUNTY))
    table, page = path.with_suffix(".dbf"), path.with_suffix(".cpg")
    table.write_bytes(table.read_bytes().replace(b"county ", "Zürich".encode(encoding).ljust(7)))
    page.write_text(declared) if declared else page.unlink()
    land = epifem.load({"domain": {"file": path, "where": {"name": "Zürich"}}}).inputs.land
    assert land.outline.area == pytest.approx(true_area(COUNTY), rel=1e-5)


def test_kml_need_not_declare_its_prefixes(tmp_path):
    path = Path(through_gdal(tmp_path / "a.kml", COUNTY))
    path.write_text(path.read_text().replace("<Document", '<Document xsi:schemaLocation="a b"'))
    land = epifem.load({"domain": {"file": path}}).inputs.land
    assert land.outline.area == pytest.approx(true_area(COUNTY), rel=1e-5)


def test_road_is_cut_where_it_crosses_the_date_line(tmp_path):
    land = {
        "file": geojson(tmp_path / "a.geojson", shapely.box(179.5, -17, 180.5, -16)),
        "size": 12,
    }
    line = [{"lon": 179.63, "lat": -16.8}, {"lon": -179.7, "lat": -16.3}]
    travelling = study({"w": {"on": "road"}}, land, roads={"road": {"lines": [line]}})
    epifem.mesh(travelling, out=tmp_path / "out")
    features = json.loads((tmp_path / "out/roads.geojson").read_text())["features"]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert shapely.length(shapes).sum() == pytest.approx(np.hypot(0.67, 0.5), rel=1e-4)
    assert shapely.total_bounds(shapes)[[0, 2]].tolist() == [-180, 180]


def test_trifle_is_in_the_report_and_is_no_warning(tmp_path):
    islet = shapely.box(8.6, 47.1, 8.6005, 47.1004)
    land = {"file": geojson(tmp_path / "a.geojson", COUNTY, islet), "size": 10}
    result = epifem.run(
        study({"u": {}}, land, **{"output.fields": False}), out=tmp_path / "out", report=True
    )
    assert result.warnings == () and "1 island(s)" in result.remarks[0]
    assert "1 island(s)" in Path(result.report).read_text()
    swept = epifem.sweep(study({"u": {}}, land), {"time.end": [1, 2]}, of="run")
    assert (swept.warnings, swept.remarks) == ((), result.remarks)


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"boundary": {"shore": {"u": 0}}}, "boundary.shore"),
        ({"output": {"probes": {"far": [3, 3]}}}, "output.probes.far"),
        ({"initial": {"u": "log(x - 2)"}}, "initial.u"),
        ({"growth": {"rho": "1 - 2*t"}}, "growth.rho"),
    ],
)
def test_mesh_refuses_what_run_refuses(sections, words):
    for command in (epifem.mesh, epifem.run):
        with pytest.raises(epifem.StudyError, match=words):
            command(study({"u": {"diffusion": 1}}, sized(SQUARE, 0.5), **sections))
