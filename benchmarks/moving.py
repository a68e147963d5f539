"""What each kind of motion costs beside a single factor, and how long a free boundary takes.

Run it as `./launch python benchmarks/moving.py`. All studies are at their default settings.
"""

import tempfile
from pathlib import Path

import tomli_w
from timing import fastest

ROOT = Path(__file__).parent.parent
RHO = "1 + t/20"
SIS = {
    "compartments": {
        "S": {"rate": "-3*S*I + I", "diffusion": 0.1},
        "I": {"rate": "3*S*I - I", "diffusion": 0.05},
    },
    "domain": {"shape": "rectangle", "x": [0, 10], "y": [0, 10]},
    "initial": {"S": 1, "I": "0.1*exp(-x^2 - y^2)"},
    "time": {"end": 10},
    "output": {"fields": False},
}
# All make the same habitat, and so need the same meshes and steps.
MOTIONS = {
    "one factor": {"rho": RHO},
    "a factor for each direction": {"rho": [RHO, "1 + 0.05*t"]},
    "a map": {"map": [f"x_ref*({RHO}) + 1e-9*t*x_ref*y_ref", f"y_ref*({RHO})"]},
    "a driven rate": {"rate": "mean(S + I)*rho/20"},
}
DISC = {
    "model": {"use": "du_lin"},
    "domain": {"shape": "rectangle", "x": [-4.5, 4.5], "y": [-4.5, 4.5]},
    "range": {"initial": "x^2 + y^2 < 1.5^2"},
    "initial": {"u": "0.8*(1 - (x^2 + y^2)/1.5^2)"},
    "parameters": {"mu": 2, "b": 3},
    "time": {"end": 3},
}


def seconds(content: dict[str, object]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.toml"
        path.write_text(tomli_w.dumps(content))
        return fastest("-m", "epifem", "run", str(path), "--out", f"{folder}/out", "--force")[0]


def main() -> None:
    times = {name: seconds(SIS | {"growth": growth}) for name, growth in MOTIONS.items()}
    for name, taken in times.items():
        print(f"SIS under {name}: {taken:.1f} s, {taken / times['one factor']:.2f} times the first")
    for model in ("du_lin", "west_nile_fronts"):
        print(f"{model}, on a line: {seconds({'model': {'use': model}}):.1f} s")
    print(f"du_lin, as a disc: {seconds(DISC):.1f} s")


if __name__ == "__main__":
    main()
