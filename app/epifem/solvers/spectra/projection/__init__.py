"""The principal Floquet mode of a large system, by projection on a few patterns in space.

`davidson.py` is the iteration. It keeps the patterns in a `Subspace`, projects the matrices of a
few `KeyTimes` on them, and solves the small system that results in `small_period.py`.
"""
