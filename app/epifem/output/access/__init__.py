"""A result's numbers for Python: as pandas tables, as values at points, and as xarray grids.

All of these read the plain `Results` that a report is made from, so they give the same for a result
in memory, one from a folder and one from a pickle. None of them is collective.
"""
