"""The layer of a range's edge: its place on a mesh, and the extrapolation to a sharp edge."""
