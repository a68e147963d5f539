"""Reading back the .vtu files that `output/formats/paraview.py` writes.

Such a file is XML that describes each array, followed by the arrays, each as one block of zlib.
Only that layout is read. VTK reads any, but takes longer to import than a report takes to read all
its frames.
"""

import zlib
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from epifem.arrays import Floats, Indices

_START_OF_ARRAYS = b'<AppendedData encoding="raw">_'
# An array starts with four numbers of 8 bytes, of which the last is the size of its block.
_HEADER_SIZE = 32
_KINDS = {"Float64": "<f8", "Int32": "<i4"}


def read_piece(content: bytes) -> tuple[Floats, Indices, dict[str, Floats]]:
    """Return the points (x, y), the cells and the fields in the `content` of a .vtu file.

    Any damage raises a ValueError. zlib's checksums find it within the arrays.
    """
    description, _, blocks = content.partition(_START_OF_ARRAYS)

    def array(element: ElementTree.Element) -> NDArray:
        start = int(element.attrib["offset"]) + _HEADER_SIZE
        size = int.from_bytes(blocks[start - 8 : start], "little")
        raw = zlib.decompress(blocks[start : start + size])
        return np.frombuffer(raw, _KINDS[element.attrib["type"]])

    try:
        (piece,) = ElementTree.fromstring(description + b"</VTKFile>").iter("Piece")
        cell_count = int(piece.attrib["NumberOfCells"])
        if not cell_count:
            return np.empty((0, 2)), np.empty((0, 2), int), {}
        (coordinates,) = piece.findall("Points/DataArray")
        (connectivity,) = piece.findall("Cells/DataArray[@Name='connectivity']")
        points = array(coordinates).reshape(-1, 3)[:, :2]
        cells = array(connectivity).reshape(cell_count, -1).astype(int)
        values = {
            field.attrib["Name"]: array(field).reshape(len(points))
            for field in piece.findall("PointData/DataArray")
        }
    except (ElementTree.ParseError, KeyError, zlib.error) as error:
        raise ValueError(error) from None
    if cells.min() < 0 or cells.max() >= len(points):
        raise ValueError("A cell has a point that is not there.")
    return points, cells, values
