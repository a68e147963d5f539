"""Layers whose features have names, layers of points from a table, and probes from a layer."""

import pytest
import shapely
from pyproj import Transformer

import epifem
from cases import SQUARE, sized, study
from gis_files import COUNTY, GEOD, geojson

CLINICS = {"NA": (0.125, 0.5), "3.10": (0.75, 0.25), "Upper Ford": (1, 1)}


@pytest.fixture
def probed(tmp_path):
    def load(text, domain=None, **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        sections = {
            "layers": {"clinics": {"file": path, "key": "clinic", **keys}},
            "output": {"probes": "clinics"},
            "initial": {"u": "x + 2*y"},
        }
        return study({"u": {}}, domain or sized(SQUARE, 0.5), **sections)

    return load


@pytest.fixture
def county(tmp_path):
    return {"file": geojson(tmp_path / "county.geojson", COUNTY), "size": 12}


@pytest.mark.parametrize(
    "text",
    [
        "clinic,x,y\nNA,0.125,0.5\n3.10,0.75,0.25\nUpper Ford,1,1\nTotal,1.875,1.75\n",
        "Clinics, 2024;;\n\nY;X;Clinic\r\n0,5;0,125;NA\r\n;;\r\n0,25;0,75;3.10\r\n1;1; Upper Ford",
        '"","clinic","x","y"\n"1","NA",0.125,0.5\n"2","3.10",0.75,0.25\n"3","Upper Ford",1,1\n',
        "clinic\tx\ty\nNA\t.125\t.5\n3.10\t.75\t.25\nUpper Ford\t1\t1\nNA\t.125\t.5".encode(
            "utf-16"
        ),
    ],
    ids=range(4),
)
def test_each_row_of_a_table_is_a_probe_under_its_own_text(text, probed):
    assert list(probed(text).output.probes.items()) == list(CLINICS.items())


def test_probes_of_a_layer_are_read_and_chosen_like_any_others(probed):
    text = "clinic,open,x,y\nmill,yes,0.5,0.25\npass,no,7,7\nford,yes,,\n"
    result = epifem.run(probed(text, where={"open": "yes"}))
    assert result.probes == {"mill": {"u": pytest.approx(1)}}
    assert "no place in 1 row(s), from line 4" in result.warnings[0]


def test_points_on_a_map_are_in_degrees_or_in_their_system(probed, county):
    east, north = Transformer.from_crs("OGC:CRS84", "EPSG:2056").transform(8.1, 47.3)
    tables = [
        ("clinic,Latitude,Longitude\nmill,47.3,8.1\n", {}),
        ("clinic;lon;lat;x;y\nmill;8.100;47.300;0;0\n", {}),
        ("clinic,x,y\nmill,8.1,47.3\n", {"crs": "EPSG:4326"}),
        (f"clinic,x,y\nmill,{east},{north}\n", {"crs": "EPSG:2056"}),
    ]
    bearing, _, metres = GEOD.inv(8.25, 47.2, 8.1, 47.3)
    place = metres / 1000 * 1j ** (1 - bearing / 90)
    for text, keys in tables:
        found = probed(text, county, **keys).output.probes["mill"]
        assert found == pytest.approx((place.real, place.imag), abs=1e-3)
    assert probed("clinic,x,y\nmill,3,-4\n", county).output.probes["mill"] == pytest.approx((3, -4))


@pytest.mark.parametrize(
    ("text", "is_on_map", "words"),
    [
        ("clinic,x,y\nmill,8.1,47.3\n", True, "in degrees or in km"),
        ("clinic,lon,lat\nmill,8.1,47.3\nfar,9,47\n", True, '"far" is 3.* km outside the habitat'),
        ("clinic,lon,lat\nmill,8°6′E,47.3\n", True, "in line 2, where a coordinate belongs"),
        ("clinic,lon,lat\nmill,8.1,47.3\n", False, "the habitat is not a map"),
        ("clinic,a,b\nmill,0,0\n", False, "no columns lon and lat, or x and y"),
        ("name,x,y\nmill,0,0\n", False, 'no column "clinic"'),
        ("clinic,x,y\nmill,0,0\nmill,1,1\n", False, '"mill" is more than one point'),
        ("clinic,x,y\n,0,0\n", False, 'nothing in the column "clinic"'),
        ("clinic,x,y\n=1+1,0,0\n", False, "needs a name that starts with a letter"),
    ],
)
def test_unclear_points_are_refused_with_the_cause(text, is_on_map, words, probed, county):
    with pytest.raises(epifem.StudyError, match=words):
        probed(text, county if is_on_map else None)


def test_features_with_one_name_belong_together(tmp_path):
    isles = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1)])
    shapes = isles, shapely.box(0, 2, 1, 7), shapely.box(4, 0, 5, 2)
    path = geojson(tmp_path / "a.geojson", *shapes, rows=[{"n": 9.0}, {"n": "09"}, {"n": 9}])
    loaded = epifem.load({"layers": {"towns": {"file": path, "key": "n"}}})
    features = loaded.inputs.features(("output", "probes"), "towns")
    assert {name: shapely.area(parts).sum() for name, parts in features.items()} == {
        "9": 4,
        "09": 5,
    }
    for keys, words in (
        ({}, "Use a layer of points"),
        ({"layers.towns.key": False}, "whose features have no names"),
        ({"output.probes": "town"}, 'Did you mean "towns"'),
        ({"layers.towns": {"points": [[0, 0]], "key": "n"}}, "has no `file`"),
    ):
        with pytest.raises(epifem.StudyError, match=words):
            loaded.with_values({"output.probes": "towns"} | keys)
