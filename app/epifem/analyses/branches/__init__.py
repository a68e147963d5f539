"""Bifurcation diagrams: the steady states of a study while one of its values runs over a range.

bifurcation.py is the command `branch`:

1. family.py gives the study's system at any value, always on the same cells.
2. seeds.py finds states from which to follow branches, also at each transcritical point.
3. stations.py judges the states along a branch, and special_points.py finds where they change.
4. diagram.py does all that on one mesh.
5. confirmation.py repeats it until two meshes agree, and finds its points again on finer ones.
6. eradication.py tells how far the disease must be pushed back to end it.
"""
