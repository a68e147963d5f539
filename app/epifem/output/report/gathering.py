"""The fields of a result in memory, gathered from all ranks as the frames that a folder has."""

from collections.abc import Mapping, Sequence

from epifem.analyses.products import Fields
from epifem.output.declaration import Command, OverlayProduct
from epifem.output.formats.paraview import StraightCells, loose_cells
from epifem.output.report.frames import Frame, Frames, held_frames, joined, sharing_mesh


def gathered_series(
    command: Command, products: Mapping[str, Fields], earlier: Sequence[Fields]
) -> dict[str, Frames]:
    """Return the series of a `command`'s `products`, after its `earlier` fields. Collective."""
    if "fields" not in products:
        return {}
    series = _gathered_course([*earlier, products["fields"]])
    for declared in command.products:
        if isinstance(declared, OverlayProduct) and declared.name in products:
            overlay = products[declared.name]
            place = "roads" if overlay.roads.get(declared.name) else "fields"
            series[declared.name] = _gathered_course([overlay])[place]
    return series


def _gathered_course(course: Sequence[Fields]) -> dict[str, Frames]:
    """Gather fields at some times into the series "fields" and any others. Collective."""
    space = course[-1].space
    layout = StraightCells(space)
    frames: dict[str, list[Frame]] = {name: [] for name in layout.cells}
    for fields in course:
        for name, (points, values) in layout.parts(fields).items():
            local_frame = Frame(fields.t, points, layout.cells[name], values)
            frame = joined(space.comm.allgather(local_frame))
            frames[name].append(sharing_mesh(frame, frames[name]))
        if fields.edge is not None:
            edge = Frame(fields.t, *loose_cells(fields.edge), {})
            frames.setdefault("edge", []).append(joined(space.comm.allgather(edge)))
    return {name: held_frames(series) for name, series in frames.items()}
