"""Sets the simulated arrival of raccoon rabies in Connecticut's towns against the observed.

Run it as `./launch python configs/connecticut/compare.py OUTLINE CASES OUT`. CASES is a CSV file
with the columns town, lon, lat and month. It reads arrival times as a GIS would, from arrival.tif.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import rasterio
from numpy.typing import NDArray
from pyproj import Geod, Transformer

import epifem

STUDY = Path(__file__).with_name("rabies.toml")
COVERS = (0.3, 0.5, 0.7, 0.9)
BELT_EAST = -72.39

type Floats = NDArray[np.float64]


def arrivals(study: epifem.Study, out: Path, lon: Floats, lat: Floats) -> Floats:
    """The time at which a run reaches each place, or NaN if it never does."""
    epifem.run(study, out=out, force=True)
    with rasterio.open(out / "arrival.tif") as raster:
        x, y = Transformer.from_crs("EPSG:4326", raster.crs, always_xy=True).transform(lon, lat)
        return np.array([pixel[0] for pixel in raster.sample(zip(x, y, strict=True))])


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def compare(outline: Path, cases: Path, out: Path, size: float, covers: list[float]) -> None:
    with cases.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    lon, lat, month = (np.array([float(row[k]) for row in rows]) for k in ("lon", "lat", "month"))
    first = int(month.argmin())
    origin = np.full_like(lon, lon[first]), np.full_like(lat, lat[first])
    km = Geod(ellps="WGS84").inv(*origin, lon, lat)[2] / 1000
    slope, intercept = np.polyfit(km, month, 1)
    error = rms(intercept + slope * km - month)
    print(f"{len(rows)} towns, from {rows[first]['town']}.")
    print(f"Straight line: {1 / slope:.2f} km a month, error {error:.1f} months.")

    study = epifem.load(
        {
            "model": {"use": STUDY},
            "domain": {"file": outline, "size": size},
            "layers": {"first_case": {"lon": lon[first], "lat": lat[first]}},
        }
    )
    # The speed goes as the root of the diffusion.
    diffusion = study.parameters["D"] / (slope * (epifem.speed(study).speed or np.nan)) ** 2
    study = study.with_values(D=diffusion)
    print(f"D = {diffusion:.2f} km² a month gives {epifem.speed(study).speed:.2f} km a month.")
    simulated = month[first] + arrivals(study, out / "no-belt", lon, lat)
    errors = simulated - month
    print(
        f"Simulation: error {rms(errors):.1f} months, {errors.mean():+.1f} on average, "
        f"and {errors.std():.1f} about that."
    )
    for k in np.argsort(-np.abs(errors))[:5]:
        print(f"  {rows[k]['town']}: month {month[k]:.0f}, simulated {simulated[k]:.0f}.")

    east = lon > BELT_EAST
    for cover in covers:
        later = arrivals(study.with_values(cover=cover), out / f"belt-{cover}", lon, lat)
        delays = (month[first] + later - simulated)[east]
        reached = delays[np.isfinite(delays)]
        delay = f", {reached.mean():.1f} months later" if len(reached) else ""
        print(f"Cover {cover:.0%}: {len(reached)} of {east.sum()} towns beyond the belt{delay}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("outline", "cases", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--size", type=float, default=5.0, help="of the cells, in km")
    parser.add_argument("--covers", type=float, nargs="*", default=COVERS)
    compare(**vars(parser.parse_args()))
