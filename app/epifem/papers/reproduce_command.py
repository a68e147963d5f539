"""`epifem reproduce`, declared as the commands in `epifem.commands` are.

It lives here because the papers call those commands, and so lie above them.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from epifem.commands import flags
from epifem.commands.summaries import lines
from epifem.errors import EpifemWarning
from epifem.output.arguments import Comm
from epifem.output.declaration import (
    Command,
    Flag,
    Invocation,
    Outline,
)

if TYPE_CHECKING:
    from epifem.papers.reproduce import ReproduceResult

# What the summary says of a claim, by its kind and by whether it agrees with the computation.
_VERDICTS = {
    ("number", True): "agrees",
    ("number", False): "DIFFERS",
    ("statement", True): "holds",
    ("statement", False): "FAILS",
}


def reproduce(
    paper: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[str, float], None] | None = None,
    comm: Comm | None = None,
) -> "ReproduceResult":
    """Recompute the examples, figures and claims of one paper or of all four.

    Args:
        paper: "meng", "pu_lin", "wang" or "bao_tian", or the start of a paper's list of authors.
            The default is all of them.
        out: A folder in which to write a report with the figures, and the runs behind them.
        force: Whether to replace the results that are already in `out`.
        progress: A function that is told what is being done, and the share of it that is done.
        comm: The MPI communicator, by default MPI.COMM_WORLD. The call is collective over it.

    Returns:
        The `claims`. Each has its `paper`, `kind`, `name` and `note`, the `printed` and the
        `computed` value, and whether the one `agrees` with the other.
    """
    # These load the solvers, which `epifem --help` must not.
    from epifem.output.delivery import comm_or_world
    from epifem.papers.reproduce import recompute

    folder = None if out is None else Path(out)
    result = recompute(paper, folder, force, progress, comm_or_world(comm))
    for message in result.warnings:
        warnings.warn(message, EpifemWarning, stacklevel=2)
    return result


def _summary(result: "ReproduceResult", invocation: Invocation) -> str:
    rows = []
    for paper, claims in groupby(result.claims, lambda claim: claim["paper"]):
        rows.append(f"{paper:9}{'printed':>10}{'computed':>14}")
        for claim in claims:
            verdict = _VERDICTS.get((claim["kind"], claim["agrees"]), "")
            printed = "" if claim["printed"] is None else f"{claim['printed']:g}"
            rows.append(f"  {verdict:7}{printed:>10}{claim['computed']:14.6g}  {claim['name']}")
    hint = "" if result.folder else " With --out DIR, a report gives the causes and the figures."
    return lines(*rows, f"{result.seconds:.0f} s.{hint}")


REPRODUCE = Command(
    function=reproduce,
    help="Recompute the four papers, and set printed against computed. --out adds a report.",
    flags=(
        Flag(
            "paper", str, "meng, pu_lin, wang or bao_tian. The default is all.", is_positional=True
        ),
        flags.OUT,
        flags.FORCE,
        replace(flags.REPORT, is_passed=False),  # its folder always gets a report
    ),
    summary=_summary,
    result_class="epifem.papers.reproduce:ReproduceResult",
    outline=Outline(is_written_once=True),
    shows_progress=True,
    folder_name="papers",
)
