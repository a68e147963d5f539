"""Classes, such as ages and strains: writing a study's [indices] out, before its model is read.

`indices.py` holds the classes, `subscripts.py` rewrites one formula for one class, `matrix_file.py`
reads a CSV file of values, and `expansion.py` puts the whole study together.
"""
