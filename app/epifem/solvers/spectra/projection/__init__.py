"""The principal Floquet mode of a large system, by projection on a few patterns in space.

`periodic_davidson.py` is the iteration, and `mean_inverse.py` its preconditioner. A `Subspace` has
the patterns. `galerkin.py` projects the matrices of a few `KeyTimes` on them, and `small_period.py`
solves the small system that results.
"""
