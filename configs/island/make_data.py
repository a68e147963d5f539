"""Makes the files of a made-up island in the South Atlantic, which its studies read.

Run it as `./launch python configs/island/make_data.py [FOLDER]`.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import ArrayLike

LON, LAT = -20.0, -30.0
KM = np.array([96.5, 110.9])  # in a degree of longitude and of latitude there
ROADS = {  # in km from the middle
    "Harbour Road": [(-15, -5), (-8, -4), (0, -1), (7, 1), (14, 3)],
    "Hill Road": [(3, -9), (1, -4), (-1, 3), (-4, 8)],
}
DISTRICTS = {  # the same, and they reach out to sea
    "Harbour": [(-30, -20), (-9, -20), (-6, 0), (-10, 20), (-30, 20)],
    "Southfield": [(-9, -20), (9, -20), (10, -2), (-6, 0)],
    "Hill": [(-6, 0), (10, -2), (12, 20), (-10, 20)],
    "East End": [(9, -20), (30, -20), (30, 20), (12, 20), (10, -2)],
}


def placed(points: ArrayLike) -> list[Any]:
    return list(np.round([LON, LAT] + np.array(points) / KM, 5).tolist())


def ring(x: float, y: float, width: float, height: float, count: int) -> list[Any]:
    """An oval with three capes."""
    angles = np.linspace(0, 2 * np.pi, count + 1)
    radii = 1 + 0.1 * np.sin(3 * angles + 1)
    return placed(np.c_[x + width * radii * np.cos(angles), y + height * radii * np.sin(angles)])


def write_features(path: Path, kind: str, named: dict[str, Any]) -> None:
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": kind, "coordinates": c},
        }
        for name, c in named.items()
    ]
    rows = ",\n".join(map(json.dumps, features))
    path.write_text(f'{{"type": "FeatureCollection", "features": [\n{rows}\n]}}\n')


def write_hosts(path: Path) -> None:
    """Hosts per km², who thin out towards the hill in the north-east."""
    pixel, columns, rows = 0.005, 120, 80
    west, north = LON - pixel * columns / 2, LAT + pixel * rows / 2
    lon, lat = np.meshgrid(
        west + pixel * (np.arange(columns) + 0.5), north - pixel * (np.arange(rows) + 0.5)
    )
    x, y = (lon - LON) * KM[0], (lat - LAT) * KM[1]
    density = 10 - 7 * np.exp(-((x - 6) ** 2 + (y - 6) ** 2) / 50)
    frame = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    with rasterio.open(
        path, "w", "GTiff", columns, rows, 1, "EPSG:4326", frame, "float32", compress="deflate"
    ) as raster:
        raster.write(density.round(1), 1)


def main(folder: Path) -> None:
    coast = {"Great Island": [ring(0, 0, 20, 13, 180)], "The Calf": [ring(20, -11, 3, 2, 36)]}
    write_features(folder / "coast.geojson", "Polygon", coast)
    write_features(folder / "roads.geojson", "LineString", {n: placed(p) for n, p in ROADS.items()})
    districts = {name: [placed([*corners, corners[0]])] for name, corners in DISTRICTS.items()}
    write_features(folder / "districts.geojson", "Polygon", districts)
    write_hosts(folder / "hosts.tif")
    (folder / "season.csv").write_text("month,contact\n0,1.2\n3,1.0\n6,0.8\n9,1.0\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
