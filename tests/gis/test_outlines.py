"""Every form of an outline gives the same land, or a message that names the cause."""

import json
import pickle
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import epifem
from gis_files import COUNTY, GEOD, geojson, geotiff, through_gdal, true_area

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")

RING = [list(point) for point in COUNTY.exterior.coords]
POLYGON = {"type": "Polygon", "coordinates": [RING]}
FEATURE = {"type": "Feature", "properties": {"name": "Zürich"}, "geometry": POLYGON}


def land(file, **keys):
    return epifem.load({"domain": {"file": file, **keys}}).inputs.land


def meshed(file, **keys):
    return epifem.mesh({"domain": {"file": file, "size": 1000, **keys}})


def projected(crs):
    change = Transformer.from_crs(4326, crs, always_xy=True).transform
    return shapely.transform(shapely.segmentize(COUNTY, 0.01), change, interleaved=False)


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("a.shp", "EPSG:4326"),
        ("a!b?c.shp", "EPSG:2056"),
        ("a.gpkg", "EPSG:3857"),
        ("a.gpkg", "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"),
        ("a.kml", "EPSG:4326"),
        ("a.geojson", "EPSG:32632"),
    ],
)
def test_any_format_and_system_gives_the_true_area(name, crs, tmp_path):
    through_gdal(tmp_path / f"a.{name.rpartition('.')[2]}", projected(crs), crs)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem(name.rpartition(".")[0]))
    found = land(tmp_path / name)
    assert found.outline.area == pytest.approx(true_area(COUNTY), rel=1e-5)
    assert (found.plane.lon, found.plane.lat) == (8.25, 47.2)


@pytest.mark.parametrize(("archive", "inner"), [("a.zip", "County.shp"), ("a.kmz", "doc.kml")])
def test_archive_is_read_from_within_its_folders(archive, inner, tmp_path):
    through_gdal(tmp_path / inner, COUNTY)
    files = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / archive, "w") as packed:
        packed.writestr(f"__MACOSX/maps/._{inner}", "junk")
        for file in files:
            packed.write(file, f"maps/{file.name}")
    assert land(tmp_path / archive).outline.area == pytest.approx(true_area(COUNTY), rel=1e-5)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(POLYGON).encode(),
        json.dumps(FEATURE, ensure_ascii=False).encode("utf-8-sig"),
        json.dumps([FEATURE], ensure_ascii=False, indent=2).encode("utf-16"),
        json.dumps(FEATURE, ensure_ascii=False).encode("cp1252"),
        f"{json.dumps(FEATURE)}\r\n{json.dumps(FEATURE)}\r\n".encode(),
        json.dumps({"type": "GeometryCollection", "geometries": [POLYGON]}).encode(),
        json.dumps({"features": [FEATURE | {"geometry": None}, FEATURE]}).encode(),
        json.dumps(POLYGON | {"coordinates": [RING[:-1]]}).encode(),
        json.dumps(POLYGON | {"coordinates": [[[*p, 400] for p in RING[::-1]]]}).encode(),
        json.dumps(POLYGON | {"coordinates": [[[str(x), str(y)] for x, y in RING]]}).encode(),
        json.dumps({"type": "LineString", "coordinates": RING}).encode(),
    ],
    ids=range(11),
)
def test_ordinary_geojson_is_read(content, tmp_path):
    (tmp_path / "a.geojson").write_bytes(content)
    assert land(tmp_path / "a.geojson").outline.area == pytest.approx(true_area(COUNTY), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.geojson", '{"type": "Polygon",\n "coordinates": [[[0, 0],]]}', "JSON at line 2"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[0, 0], [1, 1]]}', "in feature 1"),
        ("a.json", '{"type": "Topology", "arcs": []}', "holds TopoJSON"),
        ("a.geojson", '{"type": "Point", "coordinates": [8, 47]}', "no polygon"),
        ("a.geojson", "", "holds no points"),
        ("a.geojson", shapely.to_geojson(shapely.box(37, -113, 38, -112)), "swap them"),
        ("a.geojson", shapely.to_geojson(projected(32632)), "Name its system"),
        ("a.shp", "not a map", "is not a Shapefile"),
        ("a.gpkg", "not a map", "is not a GeoPackage"),
        ("a.kml", "<kml><Placemark>", "is not valid KML"),
        ("a.zip", "not a map", "cannot be unzipped"),
    ],
    ids=range(11),
)
def test_bad_file_is_refused_with_its_cause(name, content, words, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(epifem.StudyError, match=f"domain.file names {name}, which .*{words}"):
        land(tmp_path / name)


def test_crs_is_for_a_file_that_declares_none(tmp_path):
    bare = through_gdal(tmp_path / "a.shp", projected(32632), None)
    with pytest.raises(epifem.StudyError, match=r"declares no coordinate system. Add crs"):
        land(bare)
    for file in (bare, geojson(tmp_path / "a.geojson", projected(32632))):
        area = land(file, crs="EPSG:32632").outline.area
        assert area == pytest.approx(true_area(COUNTY), rel=1e-5)
    with pytest.raises(epifem.StudyError, match="declares its own coordinate system"):
        land(through_gdal(tmp_path / "b.gpkg", COUNTY), crs="EPSG:32632")


def test_one_of_several_layers_must_be_chosen(tmp_path):
    half = shapely.box(8, 47, 8.25, 47.4)
    through_gdal(tmp_path / "a.gpkg", COUNTY, layer="whole")
    file = through_gdal(tmp_path / "a.gpkg", half, layer="half")
    with pytest.raises(epifem.StudyError, match="several layers: whole, half"):
        land(file)
    assert land(file, layer="half").outline.area == pytest.approx(true_area(half), rel=1e-5)


def test_where_picks_features_and_suggests_a_value(tmp_path):
    boxes = [shapely.box(k, 47, k + 1, 48) for k in range(3)]
    rows = [{"name": n, "code": f"0{k}", "wet": k > 0} for k, n in enumerate(("Aa", "Zürich", "C"))]
    file, one = geojson(tmp_path / "a.geojson", *boxes, rows=rows), true_area(boxes[0])
    choices = [({"name": "Zu\u0308rich"}, 1), ({"code": [0, 2]}, 2), ({"wet": False}, 1), ({}, 3)]
    choices.append(({"NAME": "C"}, 1))
    for where, count in choices:
        assert land(file, where=where).outline.area == pytest.approx(count * one, rel=1e-5)
    with pytest.raises(epifem.StudyError, match='Did you mean "Zürich"'):
        land(file, where={"name": "Zurich"})
    with pytest.raises(epifem.StudyError, match=r'no column "names". Did you mean "name"'):
        land(file, where={"names": "C"})


def test_bow_tie_is_repaired_to_two_triangles_with_a_notice(tmp_path):
    tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    result = meshed(geojson(tmp_path / "a.geojson", tie))
    triangles = [[(0, 0), (1, 1), (0, 2)], [(2, 0), (2, 2), (1, 1)]]
    area = sum(abs(GEOD.polygon_area_perimeter(*zip(*t, strict=True))[0]) for t in triangles) / 1e6
    assert result.measure == pytest.approx(area, rel=1e-5)
    assert f"self-intersection at (1, 1). They now cover {area:.6g} km²" in result.warnings[0]


def test_hairline_gap_between_features_is_closed(tmp_path):
    halves = shapely.box(8, 47, 8.25, 47.4), shapely.box(8.250004, 47, 8.5, 47.4)
    result = meshed(geojson(tmp_path / "a.geojson", *halves))
    assert result.boundaries["all"] == pytest.approx(2 * (37.9 + 44.5), rel=0.01)
    assert "were closed, which adds 0.013" in result.warnings[0]


@pytest.mark.parametrize(
    "shapes",
    [
        [shapely.box(179, -17, 180, -16), shapely.box(-180, -17, -179, -16)],
        [shapely.Polygon([(179, -17), (-179, -17), (-179, -16), (179, -16)])],
    ],
    ids=["split", "whole"],
)
def test_land_across_the_date_line_is_one_piece(shapes, tmp_path):
    outline = land(geojson(tmp_path / "a.geojson", *shapes)).outline
    assert outline.geom_type == "Polygon"
    assert outline.area == pytest.approx(true_area(shapely.box(0, -17, 2, -16)), rel=1e-5)


def test_whole_world_is_a_layer_but_no_habitat(tmp_path):
    world = geojson(tmp_path / "world.geojson", shapely.box(-180, -90, 180, 90))
    domain = {"file": geojson(tmp_path / "a.geojson", COUNTY), "size": 99}
    study = {
        "domain": domain,
        "layers": {"all": {"file": world}},
        "parameters": {"k": "inside(all)"},
    }
    copy = pickle.loads(pickle.dumps(epifem.load(study)))
    assert epifem.mesh(copy).means["k"] == pytest.approx(1)
    with pytest.raises(epifem.StudyError, match="reaches around the world"):
        land(world)


@pytest.fixture
def server():
    """The address of a server of our own, which must get no request."""
    asked = []

    class Listener(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Listener) as listening:
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}/a"
        listening.shutdown()
    assert not asked


def test_no_file_leads_to_the_network(server, tmp_path):
    source = f"<SrcDataSource>/vsicurl/{server}.shp</SrcDataSource>"
    vector = f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    for suffix in ("geojson", "shp", "gpkg", "kml"):
        (tmp_path / f"a.{suffix}").write_text(vector)
    for name in (*tmp_path.iterdir(), f"{server}.geojson", f"/vsicurl/{server}.shp"):
        with pytest.raises(epifem.StudyError):
            land(name)
    linked = {"type": "link", "properties": {"href": server, "url": server}}
    county = geojson(tmp_path / "b.geojson", COUNTY, crs=linked)

    def mean(raster):
        study = {"domain": {"file": county, "size": 99}, "parameters": {"k": {"raster": raster}}}
        return epifem.mesh(study).means["k"]

    source = f"<SimpleSource><SourceFilename>/vsicurl/{server}.tif</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Byte" band="1">{source}</VRTRasterBand>'
    flags = '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
    for name in ("a.tif", "b.tif.msk", "b.tif.ovr"):
        grid = f'<VRTDataset rasterXSize="2" rasterYSize="2">{flags}{band}</VRTDataset>'
        (tmp_path / name).write_text(grid)
    with pytest.raises(epifem.StudyError, match="is not a GeoTIFF"):
        mean(tmp_path / "a.tif")
    plain = geotiff(tmp_path / "c.tif", np.full((2, 2), 3.0), COUNTY.bounds, "EPSG:4326")
    assert mean((tmp_path / plain).rename(tmp_path / "b.tif")) == pytest.approx(3)
