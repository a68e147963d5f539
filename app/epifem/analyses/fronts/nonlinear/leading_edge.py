"""How a simulated front shows that it is pulled, long before its speed has settled.

A pulled front lags behind the linear speed by 3/(2 k t), where k is its decay rate (Ebert and van
Saarloos, Physica D 146, 2000). A pushed one comes to outrun that speed.
"""

import math
from dataclasses import dataclass

# A leading edge spreads as if by diffusion. The window ahead has this many times its length.
_EDGE_LENGTHS = 4
# A front is pulled if its lag, in units of 1/(k t), is between these. It tends to 3/2, but to 1/2
# on the border with pushed fronts. It must have changed by a factor between the next two in the
# last round, and the edge must have had so many times its own time of growth to form.
_PULLED_LAG = (0.8, 2.5)
_LAG_CHANGE = (0.9, 1.5)
_EDGE_TIMES = 15
# A front that still has a lesser lag after so many of those times is on that border.
_BORDER_LAG = 0.5
_MOST_EDGE_TIMES = 1000


@dataclass(frozen=True)
class LeadingEdge:
    """The leading edge of a linear front.

    Attributes:
        speed: The linear speed.
        decay_rate: The k with which it falls off as exp(−k x).
        growth_rate: That of a few infected who are spread evenly.
        is_suspect: Whether the infected may do better per head as they rise. If not, any lag that
            is too long for a pushed front shows a pulled one, even before it has its limit.
    """

    speed: float
    decay_rate: float
    growth_rate: float
    is_suspect: bool

    def length(self, t: float) -> float:
        """Return the length that it needs ahead of the front, at the time t."""
        return _EDGE_LENGTHS * math.sqrt(self.growth_rate * t) / self.decay_rate

    def most_excess(self, speeds: list[float], elapsed: float, negligible: float) -> float | None:
        """Return how much faster than linear a front may end up, if it is seen to be pulled.

        Args:
            speeds: The front's mean speeds in rounds of doubling length.
            elapsed: The time at which the last round ended.
            negligible: An excess that is not worth more rounds.

        Returns:
            The excess, which is 0 for a clear case, or None if more rounds are needed.
        """
        began = elapsed / 2  # the last round
        edge_times = self.growth_rate * began
        unit = math.log(2) / (self.decay_rate * began)  # the mean of 1/(k t) over that round
        earlier, lag = (self.speed - speeds[-2]) / (2 * unit), (self.speed - speeds[-1]) / unit
        if edge_times < _EDGE_TIMES or lag <= 0:
            return None
        is_steady = _LAG_CHANGE[0] * earlier <= lag <= _LAG_CHANGE[1] * earlier
        is_universal = lag <= _PULLED_LAG[1] and is_steady
        if lag >= _PULLED_LAG[0] and (is_universal or not self.is_suspect):
            return 0.0
        # A front that is pushed by more than this would have outrun the linear one by now.
        excess = _BORDER_LAG * unit
        is_border = lag < _PULLED_LAG[0] and excess <= negligible
        return excess if is_border or edge_times > _MOST_EDGE_TIMES else None
