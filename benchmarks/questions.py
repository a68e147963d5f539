"""The cost of bifurcation diagrams, of `outbreak` beside `r0`, and of `speed --nonlinear`.

Run it as `./launch python benchmarks/questions.py [diagrams] [outbreaks] [fronts]`. All are whole
commands at default settings. The targets are 10 s for a diagram on a line, 60 s for one in 2D, and
3 times the cost of `r0` for `outbreak`.
"""

import json
import sys
from pathlib import Path

from timing import fastest, hardware

CONFIGS = Path(__file__).parents[1] / "configs"
TREATMENT = ("sis_treatment", "--for", "beta", "--between", "0.5", "2.5")
UNEVEN_DISC = ("--set", "domain={shape='disc', radius=3}", "--set", "c=1 + cos(x)*y/6")
DIAGRAMS = {
    "Treatment on a line": TREATMENT,
    "Rabies on a line": ("rabies", "--for", "m", "--between", "1", "6"),
    "Uneven treatment on a disc, with one fold": (*TREATMENT, *UNEVEN_DISC, "--set", "D=1"),
    "The same with less diffusion, and three folds": (*TREATMENT, *UNEVEN_DISC),
}
OUTBREAKS = {
    "Rabies on a line": ("rabies",),
    "Seasons and pulses on a line": (str(CONFIGS / "pulse_vaccination.toml"),),
    "A lake": (str(CONFIGS / "sis_lake.toml"),),
    "An island with roads": (str(CONFIGS / "island.toml"), "--at", "0"),
}


def seconds(command: str, *arguments: str) -> tuple[float, float]:
    """Return the CPU seconds of a whole command, and the time that its analysis reports."""
    whole, printed = fastest("-m", "epifem", command, *arguments, "--json")
    return whole, json.loads(printed)["seconds"]


def diagrams() -> None:
    for name, arguments in DIAGRAMS.items():
        print(f"{name}: branch takes {seconds('branch', *arguments)[0]:.1f} s.")


def outbreaks() -> None:
    for name, arguments in OUTBREAKS.items():
        whole, solving = seconds("outbreak", *arguments)
        whole_r0, solving_r0 = seconds("r0", *arguments)
        print(
            f"{name}: outbreak takes {whole:.1f} s, {whole / whole_r0:.1f} times as long as r0, "
            f"or {solving / solving_r0:.1f} times without the start-up."
        )


def fronts() -> None:
    for name in ("fisher_kpp", "sis_treatment"):
        linear, nonlinear = (seconds("speed", name, *flag)[0] for flag in ((), ("--nonlinear",)))
        print(f"{name}: speed takes {linear:.1f} s, and with --nonlinear {nonlinear:.1f} s.")


if __name__ == "__main__":
    print(hardware())
    for part in (diagrams, outbreaks, fronts):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
