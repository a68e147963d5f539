"""What one solve of an analysis hands to the refinement, which compares it with others."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epifem.arrays import TINY, Floats
from epifem.refinement.watching.needs import Need

# A relative difference counts as at most this, so that one from a zero cannot overflow.
_GREATEST_DIFFERENCE = 1e3


@dataclass(frozen=True, eq=False)
class QuantitiesOfInterest:
    """The numbers of a solve whose errors count.

    Attributes:
        values: The numbers.
        floors: Each number's error is relative to the number, or to its floor if that is larger.
        steps: How they depend on time steps, which is "adaptive", "fixed" or "none".
        doubt: A relative error of the mesh that the solve itself knows of, although a comparison
            with coarser meshes may not show it.
        is_spoilt: Whether the solve knows that its numbers may be wholly wrong, for a reason that
            no refinement cures. The analysis must then warn of that reason.
        needs: What the solve has found too thin for its cells.
        rival_share: The share of its time that rivals of BDF have covered.
    """

    values: Floats
    floors: Floats
    steps: str
    doubt: float = 0.0
    is_spoilt: bool = False
    needs: tuple[Need, ...] = ()
    rival_share: float = 0.0

    def differences_from(self, other: "QuantitiesOfInterest") -> Floats:
        """Return each number's relative difference from that of an `other` solve.

        If the two do not even have the same count of numbers, every difference is 1.
        """
        if self.values.shape != other.values.shape:
            return np.ones(self.values.shape)
        sizes = np.maximum(np.maximum(np.abs(self.values), self.floors), TINY)
        return np.minimum(np.abs(self.values - other.values), _GREATEST_DIFFERENCE * sizes) / sizes


class Outcome(Protocol):
    """Whatever one solve of an analysis returns."""

    @property
    def quantities(self) -> QuantitiesOfInterest:
        """The numbers by which the solve is compared with others."""
