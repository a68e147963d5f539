"""A stored piece is read as VTK reads it, and damage to it is noticed."""

import numpy as np
import pytest
import pyvista

from cases import ROOT
from epifem.analyses.stored_pieces import read_piece

PIECES = [ROOT / "tests/stored/run" / name / "000001_1.vtu" for name in ("fields", "roads")]


@pytest.mark.parametrize("path", PIECES, ids=["triangles", "segments"])
def test_piece_is_read_as_vtk_reads_it(path):
    points, cells, values = read_piece(path.read_bytes())
    grid = pyvista.read(path)
    assert np.array_equal(points, grid.points[:, :2])
    assert np.array_equal(cells, grid.cell_connectivity.reshape(grid.n_cells, -1))
    np.testing.assert_equal(values, {n: np.array(array) for n, array in grid.point_data.items()})


def test_piece_that_is_cut_short_or_has_a_wrong_value_is_refused():
    content = PIECES[0].read_bytes()
    end = content.rindex(b"\n</AppendedData>")
    changed = content[: end - 9] + bytes([content[end - 9] ^ 1]) + content[end - 8 :]
    for damaged in (changed, *(content[:size] for size in range(0, end, 7))):
        with pytest.raises(ValueError):
            read_piece(damaged)
