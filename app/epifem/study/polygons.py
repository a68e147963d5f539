"""What is wrong with a polygon that a study lists by its points."""

from typing import Any

import shapely


def flaw(shape: Any) -> str | None:
    """What makes a shape invalid and where, in words, if anything does."""
    if (reason := shapely.is_valid_reason(shape)) == "Valid Geometry":
        return None
    fault, _, place = reason.rstrip("]").partition("[")
    return f"{fault.lower()} at ({place.replace(' ', ', ')})"
