"""A paper as a list of experiments, and the bench on which they compute."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import epifem
from epifem.output.report.page import Picture
from epifem.papers.claims import Claim

# Printed numbers have up to five digits.
FINE = 1e-5
ROUGH = "On one coarse mesh, for the picture: only its first digits count."


@dataclass(frozen=True)
class Bench:
    """Calls epifem's commands on one rank, and keeps some of their results under `folder`."""

    folder: Path | None

    def __call__[R](
        self, command: Callable[..., R], *arguments: Any, keep: str = "", **options: Any
    ) -> R:
        if keep and self.folder:
            options |= {"out": self.folder / keep, "force": True}
        return command(*arguments, comm=MPI.COMM_SELF, **options)

    def threshold(self, study: "epifem.Study", **options: Any) -> tuple[float, float]:
        """R0 and the growth rate of a study that has both."""
        result = self(epifem.r0, study, **options)
        assert result.r0 is not None and result.growth_rate is not None
        return result.r0, result.growth_rate


type Results = Iterator[Claim | Picture]
type Experiment = Callable[[Bench], Results]


@dataclass(frozen=True)
class Paper:
    """Each experiment stands alone, so that ranks can share them. `remarks` need no computing."""

    name: str
    authors: str
    subject: str
    source: str
    experiments: Sequence[Experiment]
    remarks: Sequence[str]
