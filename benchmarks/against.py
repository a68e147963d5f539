"""Times whole commands with an earlier commit's code and with this clone's, and compares results.

Run it as `./launch python benchmarks/against.py COMMIT [NAME ...]`. Both versions run in this
environment on this clone's studies, so only PYTHONPATH differs. They take turns, so that a change
in the machine's load meets both. A gain above 1 means that this clone is faster.
"""

import argparse
import json
import math
import shlex
import statistics
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from suite import OTHERS, SUITE, Case
from timing import ONE_THREAD, hardware, timed

ROOT = Path(__file__).resolve().parents[1]
# More repeats take longer, and leave less of the machine's noise in the least time.
REPEATS = 3
# The fields of the JSON that hold times and paths, which differ from run to run.
IGNORED = {"seconds", "folder", "report", "figures"}
CASES = SUITE | OTHERS


def arguments() -> argparse.Namespace:
    """Read and check the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("commit", metavar="COMMIT", help="the commit to compare with")
    add("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}; by default the suite")
    add("--repeats", type=int, default=REPEATS, help=f"take the least of so many times ({REPEATS})")
    options = parser.parse_intermixed_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"there is no command {min(unknown)}. Choose from {', '.join(CASES)}.")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1.")
    return options


def extract(commit: str, folder: Path) -> Path:
    """Copy a commit's code into `folder`, and return the path to put on PYTHONPATH."""
    git = ["git", "-C", str(ROOT), "archive", "--end-of-options", commit, "app"]
    archive = subprocess.run(git, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"{commit} cannot be extracted. {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder / "app"


def measure(command: str, code: Path) -> tuple[float, Any]:
    """Run a `command` with the package in `code`, and return its CPU seconds and its JSON."""
    words = [str(ROOT / word) if word.endswith(".toml") else word for word in shlex.split(command)]
    with TemporaryDirectory() as folder:
        if words[0] == "run":
            words += ["--out", folder]
        seconds, printed = timed(
            [sys.executable, "-m", "epifem", *words, "--json"],
            ONE_THREAD | {"PYTHONPATH": str(code)},
        )
    return seconds, json.loads(printed)


def largest_difference(old: Any, new: Any) -> float:
    """Return the largest relative difference between the numbers in two values read from JSON.

    It is infinite if they differ in anything but numbers, such as a key, a length or a text.
    """
    if old == new:
        return 0.0
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        keys = old.keys() - IGNORED
        return max((largest_difference(old[key], new[key]) for key in keys), default=0.0)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return max(map(largest_difference, old, new))
    if type(old) in (int, float) and type(new) in (int, float):
        return float(abs(old - new) / max(abs(old), abs(new)))
    return math.inf


def true_error(case: Case, result: Any) -> float:
    """Return the relative error of the answer that a `case` knows, or NaN if it knows none."""
    if case.field is None:
        return math.nan
    for key in case.field.split("."):
        result = result[int(key)] if isinstance(result, list) else result[key]
    return float(abs(result / case.value - 1))


def compare(name: str, old_code: Path, repeats: int) -> float:
    """Print a case's least times with `old_code` and with this clone's, and return the gain.

    The first run of each is not timed. It fills the caches, and gives the JSON that is compared.
    """
    case, new_code = CASES[name], ROOT / "app"
    _, old_result = measure(case.command, old_code)
    _, new_result = measure(case.command, new_code)
    old_times, new_times = [], []
    for _ in range(repeats):
        old_times.append(measure(case.command, old_code)[0])
        new_times.append(measure(case.command, new_code)[0])
    then, now = min(old_times), min(new_times)
    errors = [
        true_error(case, old_result),
        true_error(case, new_result),
        new_result.get("error") or math.nan,
        largest_difference(old_result, new_result),
    ]
    print(
        f"{name:15}{then:8.2f}{now:8.2f}{then / now:8.2f}",
        *(f"{error:10.1e}" for error in errors),
        flush=True,
    )
    return then / now


def main() -> None:
    """Print a row for each command as it is done. Exit with 1 if any of them failed."""
    options = arguments()
    names = list(dict.fromkeys(options.names or SUITE))
    gains = []
    with TemporaryDirectory() as folder:
        old_code = extract(options.commit, Path(folder))
        print(f"CPU seconds, the least of {options.repeats}, on one core of: {hardware()}.\n")
        errors = (f"{title:>10}" for title in ("Off then", "Off now", "Estimate", "Difference"))
        print(f"{'Command':15}{'Then':>8}{'Now':>8}{'Gain':>8}", *errors, flush=True)
        for name in names:
            try:
                gains.append(compare(name, old_code, options.repeats))
            except subprocess.CalledProcessError as error:
                print(f"{name:15} failed: {error.stderr.strip() or error}", flush=True)
    if gains:
        print(f"\nThe geometric mean of the gains is {statistics.geometric_mean(gains):.2f}.")
    if len(gains) < len(names):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
