"""What the reader of any mesh format returns, and how it fails."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

from epifem.arrays import Floats, Indices
from epifem.geometry.mesh.cells import Block, unusable
from epifem.geometry.mesh.mesh import MeshingError

# The three coordinates of each node, and the cells. A cell may repeat, once for each of its names.
type Content = tuple[Floats, list[Block]]

# The characters of a library's error that a message quotes. More bury the advice.
_QUOTED_LENGTH = 120


@contextmanager
def reading() -> Iterator[None]:
    """Turn whatever goes wrong in a reader into a `MeshingError`.

    The libraries fail in many ways on a damaged file, and meshio only prints a line when it leaves
    cells out.
    """
    try:
        with redirect_stderr(io.StringIO()) as printed, warnings.catch_warnings(action="ignore"):
            yield
    except (MeshingError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        reason = str(error).strip()
        detail = f" ({reason.rstrip('.')[:_QUOTED_LENGTH]})" if reason else ""
        raise MeshingError(
            f"It is damaged, or not in the format that its name suggests{detail}. Export it again."
        ) from None
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise unusable("strip or polyline")


def require_nodes(nodes: Indices, count: int) -> None:
    """Refuse cells whose `nodes` are not all among the `count` that their mesh has."""
    if ((nodes < 0) | (nodes >= count)).any():
        raise MeshingError("Its cells use nodes that it does not have. Export it again.")
