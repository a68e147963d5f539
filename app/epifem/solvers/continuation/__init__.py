"""Curves of steady states, followed through their folds as a parameter changes.

arclength.py corrects one guess onto a curve, path_following.py takes the steps along it, and
zeros.py finds where a function changes sign on it.
"""
