"""Runs on Connecticut: with 169 regions, with highways and no size, and of seasonal dengue.

Run it as `./launch python benchmarks/field_work.py DATA [FOLDER]`. DATA is a folder that holds
outlines/connecticut.geojson, outlines/connecticut_towns.geojson and
lines/connecticut_highways.geojson. The weather and the people are made up. With a FOLDER, the
dengue study and its files are kept there.
"""

import json
import sys
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio
import tomli_w
from timing import fastest, timed

NEW_YEAR = date(2022, 1, 1)


def on_connecticut(data: Path) -> dict[str, Any]:
    return {
        "domain": {"file": str(data / "outlines/connecticut.geojson"), "size": 6},
        "layers": {
            "port": {"lon": -72.93, "lat": 41.31},
            "towns": {"file": str(data / "outlines/connecticut_towns.geojson"), "key": "name"},
        },
    }


def sir(data: Path) -> dict[str, Any]:
    return on_connecticut(data) | {
        "compartments": {
            "S": {"rate": "-2*S*I"},
            "I": {"rate": "2*S*I - I", "diffusion": 10},
        },
        "initial": {"S": 1, "I": "0.01*exp(-distance(port)^2/100)"},
        "time": {"end": 12},
        "output": {"every": 1, "integrals": {"cases": "2*S*I"}, "fields": False},
    }


def with_highways(data: Path) -> dict[str, Any]:
    """Return the SIR study with travellers on the highways, at the default accuracy."""
    study = sir(data)
    del study["domain"]["size"]
    travelling = {"on": "highways", "diffusion": 400, "exchange": {"I": "0.5*I - 2*T"}}
    study["compartments"]["T"] = travelling
    return study | {
        "roads": {"highways": {"file": str(data / "lines/connecticut_highways.geojson")}}
    }


def write_weather(path: Path) -> None:
    days = np.arange(366)
    noise = np.random.default_rng(0).normal(0, 2, len(days))
    degrees = 14 - 13 * np.cos(2 * np.pi * (days - 20) / 365) + noise
    rows = (f"{NEW_YEAR + timedelta(day)},{degrees[day]:.1f}\n" for day in days.tolist())
    path.write_text("date,degrees\n" + "".join(rows))


def write_people(path: Path) -> None:
    """Write people per km², who crowd around three cities."""
    lon, lat = np.meshgrid(np.arange(-73.8, -71.7, 0.01), np.arange(42.1, 40.9, -0.01))
    cities = ((-72.93, 41.31), (-72.68, 41.76), (-73.2, 41.19))
    people = 100 + sum(1500 * np.exp(-((lon - x) ** 2 + (lat - y) ** 2) / 0.01) for x, y in cities)
    frame = rasterio.Affine(0.01, 0, -73.805, 0, -0.01, 42.105)
    with rasterio.open(path, "w", "GTiff", *lon.T.shape, 1, "EPSG:4326", frame, "float32") as file:
        file.write(people, 1)


def dengue(data: Path, folder: Path) -> dict[str, Any]:
    """Return a study of people and of mosquitoes, in km and days, and write its files."""
    write_weather(weather := folder / "weather.csv")
    write_people(people := folder / "people.tif")
    blown = {"diffusion": 0.5, "velocity": [0.2, 0.1]}
    return on_connecticut(data) | {
        "parameters": {
            "degrees": {"series": str(weather)},
            "people": {"raster": str(people)},
            "warmth": "1/(1 + exp((18 - degrees)/3))",
            "infections": "0.3*warmth*V*S/people",
            "bites": "0.3*warmth*M*I/people",
        },
        "compartments": {
            "S": {"rate": "-infections"},
            "I": {"rate": "infections - I/7 + 0.001*exp(-distance(port)^2/50)", "diffusion": 1},
            "M": {"rate": "0.3*warmth*people - 0.1*M - bites"} | blown,
            "V": {"rate": "bites - 0.1*V"} | blown,
            "W": {"on": "highways", "diffusion": 100, "exchange": {"I": "0.1*I - W"}},
        },
        "roads": {"highways": {"file": str(data / "lines/connecticut_highways.geojson")}},
        "boundary": {"all": {name: {"outflow": "free"} for name in "MV"}},
        "initial": {"S": "people"},
        "time": {"start": NEW_YEAR, "end": date(2023, 1, 1)},
        "output": {
            "every": "month",
            "integrals": {"cases": "infections"},
            "regions": "towns",
            "maps": {"attack_rate": "1 - S/people"},
            "front": {"compartment": "attack_rate", "level": 0.01},
        },
    }


def command(study: dict[str, Any], path: Path) -> list[str]:
    path.write_text(tomli_w.dumps(study))
    return ["-m", "epifem", "run", str(path), "--out", str(path.with_suffix("")), "--force"]


def main(data: Path, folder: Path) -> None:
    study = sir(data)
    plain, _ = fastest(*command(study, folder / "plain.toml"))
    study["output"]["regions"] = "towns"
    by_town, _ = fastest(*command(study, folder / "towns.toml"))
    print(f"SIR: {plain:.1f} s. With 169 towns: {by_town:.1f} s, {by_town / plain:.2f} times that.")
    seconds, printed = timed(
        [sys.executable, *command(with_highways(data), folder / "highways.toml"), "--json"]
    )
    found = json.loads(printed)
    print(f"With highways: {seconds:.0f} s, to {found['error']:.0e} on {found['nodes']} nodes.")
    seconds, _ = timed([sys.executable, *command(dengue(data, folder), folder / "dengue.toml")])
    print(f"A year of dengue: {seconds:.0f} s, {seconds / plain:.0f} times the first.")


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), Path([*sys.argv[2:], temporary][0]).resolve())
