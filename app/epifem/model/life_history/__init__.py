"""Stages of a given duration, and delayed terms, as a rewriting of the model.

A study's model has a `Passage` (passage.py) for each stage, and a `Delayed` in its formulas for
each look back. `rewriting.py` replaces them by hidden rows of ordinary terms, on the grids of
`age_grid.py`, so that no solver knows of them. `per_head.py` tells arrivals from losses.
"""
