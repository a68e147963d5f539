"""Shapes and mesh files, through Gmsh, to arrays with named groups. No DOLFINx."""
