"""Small GIS files for tests, and the true areas of what they hold."""

import json
from pathlib import Path

import numpy as np
import shapely
from pyproj import Geod

from epifem.gis.local import prepare_gdal

GEOD = Geod(ellps="WGS84")
# About 38 km by 44 km.
COUNTY = shapely.box(8.0, 47.0, 8.5, 47.4)


def true_area(shape):
    """In km², on the ellipsoid, with edges that are straight in longitude and latitude."""
    dense = shapely.orient_polygons(shapely.segmentize(shape, 0.01))
    return GEOD.geometry_area_perimeter(dense)[0] / 1e6


def geojson(path, *shapes, rows=(), **members):
    features = [
        {"type": "Feature", "properties": row, "geometry": shapely.geometry.mapping(shape)}
        for shape, row in zip(shapes, rows or [{}] * len(shapes), strict=True)
    ]
    Path(path).write_text(
        json.dumps({"type": "FeatureCollection", **members, "features": features})
    )
    return str(path)


def through_gdal(path, shape, crs="EPSG:4326", **options):
    prepare_gdal()
    from pyogrio.raw import write

    options |= {"driver": "KML"} if Path(path).suffix == ".kml" else {}
    wkb, names = shapely.to_wkb(np.array([shape])), np.array(["county"], object)
    write(str(path), wkb, [names], ["name"], crs=crs, geometry_type=shape.geom_type, **options)
    return str(path)


def geotiff(path, values, box, crs=None, nodata=None):
    """Rows of pixels, the top one first, over the box (left, bottom, right, top), by band."""
    prepare_gdal()
    import rasterio

    values = np.array(values, ndmin=3)
    count, rows, columns = values.shape
    frame = rasterio.transform.from_bounds(*box, columns, rows)
    with rasterio.open(
        path, "w", "GTiff", columns, rows, count, crs, frame, values.dtype, nodata
    ) as f:
        f.write(values)
    return str(path)


def netcdf(path, values, coordinates, attributes=None, **variable_attributes):
    """A variable k along some named `coordinates`, each of which may have `attributes`."""
    import netCDF4

    values = np.asarray(values)
    with netCDF4.Dataset(path, "w") as file:
        for name, numbers in coordinates.items():
            file.createDimension(name, len(numbers))
            file.createVariable(name, np.asarray(numbers).dtype, name)[:] = numbers
            file[name].setncatts((attributes or {}).get(name, {}))
        gap = variable_attributes.pop("gap", None)
        file.createVariable("k", values.dtype, tuple(coordinates), fill_value=gap)[:] = values
        file["k"].setncatts(variable_attributes)
    return str(path)


def truth(data):
    return json.loads((data / "truth.json").read_text())


def smallest_angle(mesh):
    edges = np.diff((mesh.points @ [1, 1j])[mesh.cells[:, [0, 1, 2, 0]]], axis=1)
    return np.degrees(np.abs(np.angle(-np.roll(edges, 1, axis=1) / edges))).min()
